"""Predicting new rows from a finished run. Start reading at `predict.py`."""
