command-checkin = Отметиться за сегодня
checkin-prompt = Нажмите кнопку, чтобы отметиться за сегодня.
checkin-button = Подтвердить
checkin-thanks = Спасибо, вы отметились! Ваша серия: { $streak } { $streak ->
        [one] день
        [few] дня
       *[many] дней
    }.
checkin-again = Сегодня вы уже отмечались.
