# For examples/preferences.py.
command-language = Выбрать язык
command-timezone = Выбрать часовой пояс
command-alarm = Поставить будильник
language-prompt = На каком языке мне говорить?
language-chosen = Буду говорить по-русски.
timezone-usage = Напишите так: /timezone Europe/Moscow
timezone-chosen = Записал. У вас сейчас { $time }.
alarm-usage = Напишите мне в личные сообщения так: /alarm 09:00
alarm-set = Напишу в { $time } по вашему времени.
alarm-rings = ⏰ Сейчас { $time }.
