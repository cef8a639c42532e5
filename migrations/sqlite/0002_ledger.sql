CREATE TABLE entitlements (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT NOT NULL,
    limits       TEXT NOT NULL,
    effective_at INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;

CREATE TABLE quota_state (
    tenant_id       TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    period_start    INTEGER NOT NULL,
    requests        INTEGER NOT NULL,
    input_tokens    INTEGER NOT NULL,
    output_tokens   INTEGER NOT NULL,
    reserved_tokens INTEGER NOT NULL CHECK (reserved_tokens >= 0),
    PRIMARY KEY (tenant_id, period_start)
) STRICT, WITHOUT ROWID;

-- A call in flight. The row holds all that is needed to settle it after a crash.
CREATE TABLE reservations (
    request_id      TEXT PRIMARY KEY,
    tenant_id       TEXT NOT NULL,
    user_id         TEXT NOT NULL,
    key_id          TEXT,
    provider        TEXT NOT NULL,
    model           TEXT NOT NULL,
    mode            TEXT NOT NULL,
    tokens          INTEGER NOT NULL,
    estimated_input INTEGER NOT NULL,
    node_id         TEXT NOT NULL,
    created_at      INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- id is made at settlement, so a reader who pages by it misses no call that began earlier.
-- created_at is the time of the reservation, which decides the month that is charged.
CREATE TABLE usage_events (
    request_id          TEXT PRIMARY KEY,
    id                  TEXT NOT NULL,
    tenant_id           TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id             TEXT NOT NULL,
    key_id              TEXT,
    provider            TEXT NOT NULL,
    model               TEXT NOT NULL,
    mode                TEXT NOT NULL CHECK (mode IN ('byok', 'managed')),
    input_tokens        INTEGER NOT NULL CHECK (input_tokens >= 0),
    cached_input_tokens INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL CHECK (output_tokens >= 0),
    tool_calls          INTEGER NOT NULL,
    estimated           INTEGER NOT NULL,
    error_code          TEXT,
    created_at          INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX usage_by_tenant ON usage_events (tenant_id, id);
