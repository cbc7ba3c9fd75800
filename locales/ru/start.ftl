command-start = Поздороваться
command-help = Что я здесь умею
help-title = Привет! Вот что я умею:
help-line = /{ $command } — { $description }
help-private = Ещё мне можно прислать фото, пост из канала или несколько юзернеймов. Игры работают в группах.
help-group = Напишите несколько юзернеймов, и я составлю список.
your-id = Ваш id: { $id }
