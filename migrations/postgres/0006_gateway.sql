-- Every row here is removed once it expires.

-- Reasoning and signatures that a provider wants back with a tool call, as the provider wrote them.
CREATE TABLE carried_reasoning (
    tenant_id       TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- Of the user and the call's id.
    call_index      BYTEA NOT NULL,
    user_id         TEXT COLLATE "C" NOT NULL,
    sealed_material BYTEA NOT NULL,
    expires_at      BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, call_index)
);
CREATE INDEX carried_reasoning_by_expiry ON carried_reasoning (expires_at);

-- Masked requests as they were sent, where the caller asked for that.
CREATE TABLE sent_prompts (
    tenant_id    TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- The request's.
    id           TEXT COLLATE "C" NOT NULL,
    user_id      TEXT COLLATE "C" NOT NULL,
    sealed_body  BYTEA NOT NULL,
    -- The highest level of documents that it may quote.
    access_level BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);
CREATE INDEX sent_prompts_by_expiry ON sent_prompts (expires_at);

CREATE TABLE responses (
    tenant_id       TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id              TEXT COLLATE "C" NOT NULL,
    user_id         TEXT COLLATE "C" NOT NULL,
    sealed_input    BYTEA NOT NULL,
    sealed_response BYTEA NOT NULL,
    -- The highest level of documents that it may quote.
    access_level    BIGINT NOT NULL,
    created_at      BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

CREATE TABLE idempotent_requests (
    tenant_id     TEXT COLLATE "C" NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- Of the user and their Idempotency-Key.
    key_index     BYTEA NOT NULL,
    user_id       TEXT COLLATE "C" NOT NULL,
    request_index BYTEA NOT NULL,
    request_id    TEXT COLLATE "C" NOT NULL,
    -- Null until the reply is whole.
    sealed_head   BYTEA,
    sealed_body   BYTEA,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, key_index)
);
CREATE INDEX idempotent_requests_by_expiry ON idempotent_requests (expires_at);
