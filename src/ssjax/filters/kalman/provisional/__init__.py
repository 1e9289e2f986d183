"""Passes of the Kalman filter and smoother that are quick to compile, and check their own digits.

The general passes are exact whatever the model, and most of their code is for cases that seldom
arise. A call from plain Python tries these first, and compiles the general one only if it must.
"""
