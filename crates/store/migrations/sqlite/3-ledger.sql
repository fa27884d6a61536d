CREATE TABLE ledger (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    content BLOB NOT NULL
);

CREATE INDEX ledger_by_revision ON ledger (revision);
