"""Reads users' arrays, labels and dates, in the same way for every public function.

`containers` turns any input into a `Table`, and `times` finds the time axis in its labels. `calendar` finds the regular
grid on which dates lie. `season` adds the grid's absent dates, and `future` continues the grid for a forecast.
`reading` joins these stages.
"""
