CREATE TABLE plans (
    id         TEXT COLLATE "C" PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    limits     TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE entitlements (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT COLLATE "C" NOT NULL,
    plan_id      TEXT COLLATE "C" REFERENCES plans (id),
    limits       TEXT NOT NULL,
    effective_at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

-- What a tenant sets for itself, a user or a key, on top of its entitlement.
CREATE TABLE own_limits (
    tenant_id TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    holder_id TEXT COLLATE "C" NOT NULL,
    holder    TEXT NOT NULL CHECK (holder IN ('tenant', 'user', 'key')),
    limits    TEXT NOT NULL,
    PRIMARY KEY (tenant_id, holder_id)
);

-- A call in flight. The row holds all that is needed to settle it after a crash.
CREATE TABLE reservations (
    request_id         TEXT COLLATE "C" PRIMARY KEY,
    tenant_id          TEXT COLLATE "C" NOT NULL,
    user_id            TEXT COLLATE "C" NOT NULL,
    key_id             TEXT COLLATE "C",
    provider           TEXT NOT NULL,
    model              TEXT NOT NULL,
    mode               TEXT NOT NULL,
    created_at         BIGINT NOT NULL,
    node_id            TEXT COLLATE "C" NOT NULL,
    held_tokens        BIGINT NOT NULL,
    held_cost_micros   BIGINT NOT NULL,
    held_tool_calls    BIGINT NOT NULL,
    held_audio_seconds BIGINT NOT NULL,
    input_tokens       BIGINT NOT NULL,
    audio_in_s         BIGINT NOT NULL,
    characters         BIGINT NOT NULL
);

-- id is made at settlement, so a reader who pages by it misses no call that began earlier.
-- created_at is the time of the reservation, which decides the day and month that are charged.
CREATE TABLE usage_events (
    request_id              TEXT COLLATE "C" PRIMARY KEY,
    id                      TEXT COLLATE "C" NOT NULL,
    tenant_id               TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id                 TEXT COLLATE "C" NOT NULL,
    key_id                  TEXT COLLATE "C",
    provider                TEXT NOT NULL,
    model                   TEXT NOT NULL,
    mode                    TEXT NOT NULL CHECK (mode IN ('byok', 'managed')),
    input_tokens            BIGINT NOT NULL CHECK (input_tokens >= 0),
    cached_input_tokens     BIGINT NOT NULL,
    cache_write_tokens      BIGINT NOT NULL,
    long_cache_write_tokens BIGINT NOT NULL,
    audio_input_tokens      BIGINT NOT NULL,
    output_tokens           BIGINT NOT NULL CHECK (output_tokens >= 0),
    reasoning_tokens        BIGINT NOT NULL,
    audio_output_tokens     BIGINT NOT NULL,
    tool_calls              BIGINT NOT NULL,
    audio_in_s              BIGINT NOT NULL,
    audio_out_s             BIGINT NOT NULL,
    characters              BIGINT NOT NULL,
    estimated               BOOLEAN NOT NULL,
    -- In units of 10^-12. Null while the model has no price.
    cost_picos              BIGINT,
    error_code              TEXT,
    created_at              BIGINT NOT NULL
);
CREATE INDEX usage_by_tenant ON usage_events (tenant_id, id);
CREATE INDEX usage_without_price ON usage_events (tenant_id, mode, created_at) WHERE cost_picos IS NULL;

-- The next two tables are sums of usage_events, and can be rebuilt from it. A cost is
-- cost_micros * 10^-6 + cost_picos * 10^-12: in one column it could overflow.
CREATE TABLE quota_state (
    tenant_id           TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    span                TEXT NOT NULL CHECK (span IN ('day', 'month')),
    period_start        BIGINT NOT NULL,
    mode                TEXT NOT NULL,
    requests            BIGINT NOT NULL,
    unpriced_requests   BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    tool_calls          BIGINT NOT NULL,
    audio_in_s          BIGINT NOT NULL,
    audio_out_s         BIGINT NOT NULL,
    cost_micros         BIGINT NOT NULL,
    cost_picos          BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, span, period_start, mode)
);

-- key_id is the nil UUID for a call that the server made for a user.
CREATE TABLE usage_days (
    tenant_id           TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    user_id             TEXT COLLATE "C" NOT NULL,
    day                 BIGINT NOT NULL,
    key_id              TEXT COLLATE "C" NOT NULL,
    provider            TEXT NOT NULL,
    model               TEXT NOT NULL,
    mode                TEXT NOT NULL,
    requests            BIGINT NOT NULL,
    unpriced_requests   BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    tool_calls          BIGINT NOT NULL,
    audio_in_s          BIGINT NOT NULL,
    audio_out_s         BIGINT NOT NULL,
    cost_micros         BIGINT NOT NULL,
    cost_picos          BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, user_id, day, key_id, provider, model, mode)
);
CREATE INDEX usage_by_day ON usage_days (tenant_id, day);
CREATE INDEX usage_by_key ON usage_days (tenant_id, key_id, day);

CREATE TABLE events (
    tenant_id  TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id         TEXT COLLATE "C" NOT NULL,
    type       TEXT NOT NULL,
    data       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

CREATE TABLE billing_accounts (
    tenant_id          TEXT COLLATE "C" PRIMARY KEY REFERENCES tenants (id) ON DELETE CASCADE,
    id                 TEXT COLLATE "C" NOT NULL,
    sealed_email       BYTEA,
    stripe_customer_id TEXT COLLATE "C",
    created_at         BIGINT NOT NULL
);

CREATE TABLE invoices (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id           TEXT COLLATE "C" NOT NULL,
    period_start BIGINT NOT NULL,
    currency     TEXT NOT NULL,
    amount_cents BIGINT NOT NULL,
    lines        TEXT NOT NULL,
    status       TEXT NOT NULL CHECK (status IN ('sending', 'open', 'paid', 'past_due', 'void', 'uncollectible')),
    provider_ref TEXT UNIQUE,
    -- How many of its lines Stripe has, so that sending can resume.
    lines_sent   BIGINT NOT NULL,
    created_at   BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, period_start)
);
