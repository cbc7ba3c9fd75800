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
failed-skipped = Пропущено: { $count } ({ $ids }). Причина будет в сообщении.
failed-dropped = Удалено: { $count }.
failed-retried = Повтор закончен. Выполнено: { $served }. Снова с ошибкой: { $failed }. Пропущено: { $skipped }.
failed-reason = { $count } × { $why }
failed-nothing-stored =
    Пришёл платёж, но для него ничего не сохранено. Его номер есть в журнале платежей.
    Если обработчик зачисляет его в другом месте или ему нечего сохранять, дайте ему флаг expected: True.
failed-record =
    Запись { $id }: { $work }
    Состояние и данные FSM: { $fsm }
    { $traceback }
checkout-failed = Извините, что-то пошло не так, и деньги не списаны. Попробуйте позже.
webhook-deaf =
    Telegram не может доставить обновления на вебхук, и люди не получают ответа. В очереди: { $count }.
    Ошибка Telegram: { $error }
    Проверьте адрес вебхука, его сертификат и прокси перед ботом.
