ALTER TABLE workflows ADD COLUMN process_limits TEXT;
