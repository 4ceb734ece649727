ALTER TABLE allocations ADD COLUMN cluster TEXT;
