command-checkin = Отметиться за сегодня
checkin-prompt = Нажмите кнопку, чтобы отметиться за сегодня.
checkin-button = Подтвердить
checkin-thanks = Спасибо, вы отметились! Ваша серия: { $streak } { $streak ->
        [one] день
        [few] дня
       *[many] дней
    }.
checkin-again = Сегодня вы уже отмечались.
checkin-stats = Отметок сегодня: { $count }
# For the handlers/admin.py of release 1.0, if a fork has kept it.
stats =
    { stats-totals }
    Отметок сегодня: { $checkins }
    { stats-handlers }
