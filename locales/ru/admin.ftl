command-ban = Игнорировать пользователя или канал
command-unban = Снять бан
command-stats = Время работы и счётчики
ban-usage = Формат: /{ $command } ID, где ID — номер пользователя или канала (отрицательный).
ban-admin = Администратора забанить нельзя.
banned = { $id } в бане.
unbanned = { $id } больше не в бане.
stats-totals =
    Время работы: { $uptime }
    Обновлений: { $updates }
stats-time = Время бота: { $time }
stats-handlers = Обработчики, вызовы × среднее время:
stats-handler = { $name }: { $calls } × { $ms } мс
stats-failed = сбоев: { $count }
