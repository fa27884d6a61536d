CREATE TABLE rules (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    content BLOB NOT NULL
);
CREATE INDEX rules_by_revision ON rules (revision);

CREATE TABLE violations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    user_id TEXT NOT NULL,
    policy_id TEXT NOT NULL,
    policy_name TEXT NOT NULL,
    direction TEXT NOT NULL,
    project_id TEXT NOT NULL,
    thread_id TEXT NOT NULL,
    searched TEXT NOT NULL,
    details TEXT NOT NULL,
    content BLOB NOT NULL
);
CREATE INDEX violations_by_time ON violations (created_at);
CREATE INDEX violations_by_expiry ON violations (expires_at);
