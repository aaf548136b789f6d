class FitWarning(UserWarning): pass
