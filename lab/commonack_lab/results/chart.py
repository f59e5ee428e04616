# STUB
from commonack_lab.results.plotting import Axis as Axis  # MOVED
from commonack_lab.results.plotting import Chart as Chart  # MOVED
from commonack_lab.results.plotting import Point as Point  # MOVED
from commonack_lab.results.plotting import Series as Series  # MOVED
from commonack_lab.results.plotting import curve as curve  # MOVED
