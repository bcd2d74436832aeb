import subprocess
import sys

from mcjax import demo

IMPORT = """
import sys, jax
from jax._src import xla_bridge
settings = dict(jax.config.values)
import mcjax
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in settings.items())
heavy = {"arviz", "matplotlib", "numpyro", "optax", "pandas", "scipy.stats", "tqdm"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert all(hasattr(mcjax, name) for name in mcjax.__all__)
"""


def test_importing_starts_no_backend_changes_no_setting_and_loads_nothing_heavy():
    assert subprocess.run([sys.executable, "-c", IMPORT]).returncode == 0


def test_the_demo_shows_both_answers_and_the_verdict(capsys, float32):
    demo.main()
    output = capsys.readouterr().out
    for expected in ("-2.29 (sd 1.06)", "-15.331", "log evidence -15.23", "Reliable.", "took"):
        assert expected in output
