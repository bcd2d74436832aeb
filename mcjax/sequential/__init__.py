"""Sequential importance sampling of your own model, with resampling and learned rejection.

Give `Model` a way to start a particle and a way to propose and weigh its next state.
`importance_sample` then runs it over the observations, as a particle filter if asked, and
`learn_acceptor` learns which of the proposed steps are worth taking.
"""

from mcjax.sequential._acceptor import Acceptor
from mcjax.sequential._model import Model
from mcjax.sequential._sampling import Posterior, importance_sample
from mcjax.sequential._training import learn_acceptor

__all__ = ["Acceptor", "Model", "Posterior", "importance_sample", "learn_acceptor"]
