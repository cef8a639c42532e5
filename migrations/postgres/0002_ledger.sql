CREATE TABLE entitlements (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT COLLATE "C" NOT NULL,
    limits       TEXT NOT NULL,
    effective_at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

CREATE TABLE quota_state (
    tenant_id       TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    period_start    BIGINT NOT NULL,
    requests        BIGINT NOT NULL,
    input_tokens    BIGINT NOT NULL,
    output_tokens   BIGINT NOT NULL,
    reserved_tokens BIGINT NOT NULL CHECK (reserved_tokens >= 0),
    PRIMARY KEY (tenant_id, period_start)
);

-- A call in flight. The row holds all that is needed to settle it after a crash.
CREATE TABLE reservations (
    request_id      TEXT COLLATE "C" PRIMARY KEY,
    tenant_id       TEXT COLLATE "C" NOT NULL,
    user_id         TEXT COLLATE "C" NOT NULL,
    key_id          TEXT COLLATE "C",
    provider        TEXT NOT NULL,
    model           TEXT NOT NULL,
    mode            TEXT NOT NULL,
    tokens          BIGINT NOT NULL,
    estimated_input BIGINT NOT NULL,
    node_id         TEXT COLLATE "C" NOT NULL,
    created_at      BIGINT NOT NULL
);

-- id is made at settlement, so a reader who pages by it misses no call that began earlier.
-- created_at is the time of the reservation, which decides the month that is charged.
CREATE TABLE usage_events (
    request_id          TEXT COLLATE "C" PRIMARY KEY,
    id                  TEXT COLLATE "C" NOT NULL,
    tenant_id           TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id             TEXT COLLATE "C" NOT NULL,
    key_id              TEXT COLLATE "C",
    provider            TEXT NOT NULL,
    model               TEXT NOT NULL,
    mode                TEXT NOT NULL CHECK (mode IN ('byok', 'managed')),
    input_tokens        BIGINT NOT NULL CHECK (input_tokens >= 0),
    cached_input_tokens BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL CHECK (output_tokens >= 0),
    tool_calls          BIGINT NOT NULL,
    estimated           BOOLEAN NOT NULL,
    error_code          TEXT,
    created_at          BIGINT NOT NULL
);
CREATE INDEX usage_by_tenant ON usage_events (tenant_id, id);
