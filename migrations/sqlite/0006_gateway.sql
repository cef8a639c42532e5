-- Every row here is removed once it expires.

-- Reasoning and signatures that a provider wants back with a tool call, as the provider wrote them.
CREATE TABLE carried_reasoning (
    tenant_id       TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- Of the user and the call's id.
    call_index      BLOB NOT NULL,
    user_id         TEXT NOT NULL,
    sealed_material BLOB NOT NULL,
    expires_at      INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, call_index)
) STRICT;
CREATE INDEX carried_reasoning_by_expiry ON carried_reasoning (expires_at);

-- Masked requests as they were sent, where the caller asked for that.
CREATE TABLE sent_prompts (
    tenant_id    TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- The request's.
    id           TEXT NOT NULL,
    user_id      TEXT NOT NULL,
    sealed_body  BLOB NOT NULL,
    -- The highest level of documents that it may quote.
    access_level INTEGER NOT NULL,
    expires_at   INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;
CREATE INDEX sent_prompts_by_expiry ON sent_prompts (expires_at);

CREATE TABLE responses (
    tenant_id       TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    id              TEXT NOT NULL,
    user_id         TEXT NOT NULL,
    sealed_input    BLOB NOT NULL,
    sealed_response BLOB NOT NULL,
    -- The highest level of documents that it may quote.
    access_level    INTEGER NOT NULL,
    created_at      INTEGER NOT NULL,
    expires_at      INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id)
) STRICT;

CREATE TABLE idempotent_requests (
    tenant_id     TEXT NOT NULL REFERENCES tenants (id) ON DELETE CASCADE,
    -- Of the user and their Idempotency-Key.
    key_index     BLOB NOT NULL,
    user_id       TEXT NOT NULL,
    request_index BLOB NOT NULL,
    request_id    TEXT NOT NULL,
    -- Null until the reply is whole.
    sealed_head   BLOB,
    sealed_body   BLOB,
    created_at    INTEGER NOT NULL,
    expires_at    INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, key_index)
) STRICT;
CREATE INDEX idempotent_requests_by_expiry ON idempotent_requests (expires_at);
