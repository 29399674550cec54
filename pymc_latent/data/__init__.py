"""Users' arrays, labels and dates, read once for every entry point.

`containers` turns any input into a `Table`, and `times` finds the time axis in its labels. `calendar` finds the
grid on which dates lie, which `season` completes and `future` continues. `reading` joins these stages.
"""
