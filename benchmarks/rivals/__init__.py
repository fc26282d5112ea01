"""How do other methods fare on the same runs?"""
