command-dice = Бросить кубик: шестёрка побеждает
command-basketball = Бросить мяч в кольцо
command-top = Десятка лучших в группе
top-title = Лучшие в этой группе:
top-empty = Здесь ещё никто не играл. Попробуйте /dice!
top-line = { $place }. { $name } — { $wins } { $wins ->
        [one] победа
        [few] победы
       *[many] побед
    }, { $throws } { $throws ->
        [one] бросок
        [few] броска
       *[many] бросков
    }
