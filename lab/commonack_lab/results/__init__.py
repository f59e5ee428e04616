"""From the logs of a run to its summary and its HTML report.

Records come from a run, or from `log_files`, and go into a `Ledger`, which keeps them in a scratch
database if they are many. `trials` splits the ledger by the station's settings, and joins the two
sides' records of each message, which `message_counts` adds up. `summary` makes a trial's figures
from those counts, with `intervals` and `trial_prediction`. `summary_rows` and `report` show them.
`log_report` takes log files through all these steps.

Only `plotting` and `report_page` import matplotlib, and only `report_page` imports jinja2. Both are
slow to load, so nothing imports those two modules until it draws.
"""
