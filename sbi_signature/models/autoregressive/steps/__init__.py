"""A likelihood of each step given z and the past, whose form is learnt."""
