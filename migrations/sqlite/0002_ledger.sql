CREATE TABLE plans (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    limits     TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE entitlements (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT NOT NULL,
    plan_id      TEXT REFERENCES plans (id),
    limits       TEXT NOT NULL,
    effective_at INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;

-- What a tenant sets for itself, a user or a key, on top of its entitlement.
CREATE TABLE own_limits (
    tenant_id TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    holder_id TEXT NOT NULL,
    holder    TEXT NOT NULL CHECK (holder IN ('tenant', 'user', 'key')),
    limits    TEXT NOT NULL,
    PRIMARY KEY (tenant_id, holder_id)
) STRICT;

-- A call in flight. The row holds all that is needed to settle it after a crash.
CREATE TABLE reservations (
    request_id         TEXT PRIMARY KEY,
    tenant_id          TEXT NOT NULL,
    user_id            TEXT NOT NULL,
    key_id             TEXT,
    provider           TEXT NOT NULL,
    model              TEXT NOT NULL,
    mode               TEXT NOT NULL,
    created_at         INTEGER NOT NULL,
    node_id            TEXT NOT NULL,
    held_tokens        INTEGER NOT NULL,
    held_cost_micros   INTEGER NOT NULL,
    held_tool_calls    INTEGER NOT NULL,
    held_audio_seconds INTEGER NOT NULL,
    input_tokens       INTEGER NOT NULL,
    audio_in_s         INTEGER NOT NULL,
    characters         INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- id is made at settlement, so a reader who pages by it misses no call that began earlier.
-- created_at is the time of the reservation, which decides the day and month that are charged.
CREATE TABLE usage_events (
    request_id              TEXT PRIMARY KEY,
    id                      TEXT NOT NULL,
    tenant_id               TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id                 TEXT NOT NULL,
    key_id                  TEXT,
    provider                TEXT NOT NULL,
    model                   TEXT NOT NULL,
    mode                    TEXT NOT NULL CHECK (mode IN ('byok', 'managed')),
    input_tokens            INTEGER NOT NULL CHECK (input_tokens >= 0),
    cached_input_tokens     INTEGER NOT NULL,
    cache_write_tokens      INTEGER NOT NULL,
    long_cache_write_tokens INTEGER NOT NULL,
    audio_input_tokens      INTEGER NOT NULL,
    output_tokens           INTEGER NOT NULL CHECK (output_tokens >= 0),
    reasoning_tokens        INTEGER NOT NULL,
    audio_output_tokens     INTEGER NOT NULL,
    tool_calls              INTEGER NOT NULL,
    audio_in_s              INTEGER NOT NULL,
    audio_out_s             INTEGER NOT NULL,
    characters              INTEGER NOT NULL,
    estimated               INTEGER NOT NULL,
    -- In units of 10^-12. Null while the model has no price.
    cost_picos              INTEGER,
    error_code              TEXT,
    created_at              INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX usage_by_tenant ON usage_events (tenant_id, id);
CREATE INDEX usage_without_price ON usage_events (tenant_id, mode, created_at) WHERE cost_picos IS NULL;

-- The next two tables are sums of usage_events, and can be rebuilt from it. A cost is
-- cost_micros * 10^-6 + cost_picos * 10^-12: in one column it could overflow.
CREATE TABLE quota_state (
    tenant_id           TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    span                TEXT NOT NULL CHECK (span IN ('day', 'month')),
    period_start        INTEGER NOT NULL,
    mode                TEXT NOT NULL,
    requests            INTEGER NOT NULL,
    unpriced_requests   INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    tool_calls          INTEGER NOT NULL,
    audio_in_s          INTEGER NOT NULL,
    audio_out_s         INTEGER NOT NULL,
    cost_micros         INTEGER NOT NULL,
    cost_picos          INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, span, period_start, mode)
) STRICT, WITHOUT ROWID;

-- key_id is the nil UUID for a call that the server made for a user.
CREATE TABLE usage_days (
    tenant_id           TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id             TEXT NOT NULL,
    day                 INTEGER NOT NULL,
    key_id              TEXT NOT NULL,
    provider            TEXT NOT NULL,
    model               TEXT NOT NULL,
    mode                TEXT NOT NULL,
    requests            INTEGER NOT NULL,
    unpriced_requests   INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    tool_calls          INTEGER NOT NULL,
    audio_in_s          INTEGER NOT NULL,
    audio_out_s         INTEGER NOT NULL,
    cost_micros         INTEGER NOT NULL,
    cost_picos          INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, user_id, day, key_id, provider, model, mode)
) STRICT, WITHOUT ROWID;
CREATE INDEX usage_by_day ON usage_days (tenant_id, day);
CREATE INDEX usage_by_key ON usage_days (tenant_id, key_id, day);

CREATE TABLE events (
    tenant_id  TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id         TEXT NOT NULL,
    type       TEXT NOT NULL,
    data       TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;

CREATE TABLE billing_accounts (
    tenant_id          TEXT PRIMARY KEY REFERENCES tenants (id) ON DELETE CASCADE,
    id                 TEXT NOT NULL,
    sealed_email       BLOB,
    stripe_customer_id TEXT,
    created_at         INTEGER NOT NULL
) STRICT;

CREATE TABLE invoices (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT NOT NULL,
    period_start INTEGER NOT NULL,
    currency     TEXT NOT NULL,
    amount_cents INTEGER NOT NULL,
    lines        TEXT NOT NULL,
    status       TEXT NOT NULL CHECK (status IN ('sending', 'open', 'paid', 'past_due', 'void', 'uncollectible')),
    provider_ref TEXT UNIQUE,
    -- How many of its lines Stripe has, so that sending can resume.
    lines_sent   INTEGER NOT NULL,
    created_at   INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, period_start)
) STRICT;
