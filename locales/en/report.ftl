command-report = A month's check-ins, as CSV
report-usage = Usage: /report for this month, or /report YYYY-MM.
report-too-large = That report is over Telegram's limit of 50 MB. Export it from the database.
