"""The recipe of Dyer, Cannon and Schmon (2022)."""
