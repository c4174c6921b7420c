SELECT record_id, sender, recipients, sent_at, text, label
FROM messages
WHERE sent_at >= :window_start AND sent_at < :window_end
