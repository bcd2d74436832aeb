"""Operations on importance weights: Pareto smoothing, averages and resampling."""
