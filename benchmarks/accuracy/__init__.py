"""How sharp and how well calibrated are the fits?"""
