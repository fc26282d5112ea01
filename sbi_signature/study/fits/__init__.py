"""A fit is a model with its runs. It says where to run next, checks itself and forecasts."""
