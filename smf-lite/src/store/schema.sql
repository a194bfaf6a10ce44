-- Version 1. Lists are words separated by spaces.
CREATE TABLE subscriber (
    imsi TEXT PRIMARY KEY,
    k BLOB NOT NULL,
    opc BLOB NOT NULL,
    amf INTEGER NOT NULL,
    slices TEXT NOT NULL,
    dnns TEXT NOT NULL,
    ipv4 TEXT,
    ipv6 TEXT,
    uplink INTEGER,
    downlink INTEGER,
    forbidden_tacs TEXT NOT NULL,
    allowed_tacs TEXT NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX static_ipv4 ON subscriber (ipv4) WHERE ipv4 IS NOT NULL;
CREATE INDEX static_ipv6 ON subscriber (ipv6) WHERE ipv6 IS NOT NULL;

-- The highest SQN in use. It outlives its subscriber, so that one who is added again reuses none.
CREATE TABLE sequence (imsi TEXT PRIMARY KEY, sqn INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- Subscribers whom a running core has yet to look at again.
CREATE TABLE changed (imsi TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
CREATE TRIGGER note_update AFTER UPDATE ON subscriber BEGIN INSERT INTO changed VALUES (old.imsi) ON CONFLICT DO NOTHING; END;
CREATE TRIGGER note_delete AFTER DELETE ON subscriber BEGIN INSERT INTO changed VALUES (old.imsi) ON CONFLICT DO NOTHING; END;

-- The PFCP Recovery Time Stamp of the latest run, in Unix seconds.
CREATE TABLE run (started INTEGER NOT NULL) STRICT;
INSERT INTO run VALUES (0);
