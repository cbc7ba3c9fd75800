# For examples/preferences.py.
command-language = Choose your language
command-timezone = Choose your time zone
command-alarm = Set an alarm
language-prompt = Which language shall I speak?
language-chosen = I will speak English.
timezone-usage = Write it as: /timezone Europe/Berlin
timezone-chosen = Noted. Your time is { $time }.
alarm-usage = In a private chat with me, write it as: /alarm 09:00
alarm-set = I will write at { $time }, your time.
alarm-rings = ⏰ It is { $time }.
