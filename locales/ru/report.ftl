command-report = Отметки за месяц в CSV
report-usage = Формат: /report за этот месяц или /report YYYY-MM (год и месяц).
report-too-large = Отчёт больше 50 МБ, Telegram его не примет. Выгрузите его из базы данных.
