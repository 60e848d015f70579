"""Schooling and unemployment: an ordered probit joined to a two-limit censored regression."""
