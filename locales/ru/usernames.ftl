usernames-thanks = Спасибо, { $name }! Вы упомянули:
