command-failed = Сохранённые сбои
failed-alert = Произошёл сбой.
failed-cause =
    { $count } × { $error } в { $name }
    Место: { $place }
failed-gathered = Есть новые сбои, других причин: { $causes }. Список: /failed. Всего записей: { $count }.
failed-hint =
    Подробности: python bot.py failed
    Если это не ошибка в коде, перехватите её обработчиком ошибок с флагом expected: True.
failed-none = Сохранённых сбоев нет.
failed-total = Записей: { $count }. Причин: { $causes }.
failed-retry = Повторить
failed-drop = Удалить
failed-retrying = Повторяется: { $count }.
failed-skipped = Пропущено: { $count } ({ $ids }). Причину покажет python bot.py failed retry ID
failed-dropped = Удалено: { $count }.
