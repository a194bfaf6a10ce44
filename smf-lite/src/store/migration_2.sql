-- Version 2: a subscriber's authentication method, default slices and framed routes.
ALTER TABLE subscriber ADD COLUMN authentication TEXT NOT NULL DEFAULT '5g-aka';
ALTER TABLE subscriber ADD COLUMN default_slices TEXT NOT NULL DEFAULT '';
ALTER TABLE subscriber ADD COLUMN routes TEXT NOT NULL DEFAULT '';
CREATE INDEX routed ON subscriber (imsi) WHERE routes != '';
