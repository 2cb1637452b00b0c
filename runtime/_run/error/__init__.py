"""The global error of a run: its estimate, the checks of that estimate, and `gtol`."""
