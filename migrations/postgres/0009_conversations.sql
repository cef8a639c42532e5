CREATE TABLE conversations (
    tenant_id          TEXT COLLATE "C" NOT NULL,
    id                 TEXT COLLATE "C" NOT NULL,
    user_id            TEXT COLLATE "C" NOT NULL,
    -- Its title and metadata, as JSON.
    sealed_details     BYTEA NOT NULL,
    context_strategy   TEXT NOT NULL CHECK (context_strategy IN ('window', 'summary', 'retrieval')),
    context_tokens     BIGINT,
    -- The highest level of a caller who added to it.
    access_level       BIGINT NOT NULL,
    sealed_summary     BYTEA,
    -- The summary covers the messages before this position.
    summarised_before  BIGINT NOT NULL,
    next_position      BIGINT NOT NULL,
    -- Hidden, until its files are gone and no legal hold keeps it.
    is_deleted         BOOLEAN NOT NULL,
    created_at         BIGINT NOT NULL,
    updated_at         BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
);
CREATE INDEX conversations_by_user ON conversations (tenant_id, user_id, id);

CREATE TABLE messages (
    tenant_id       TEXT COLLATE "C" NOT NULL,
    id              TEXT COLLATE "C" NOT NULL,
    conversation_id TEXT COLLATE "C" NOT NULL,
    position        BIGINT NOT NULL,
    role            TEXT NOT NULL,
    -- In OpenAI's chat format. With is_in_file, only the start of its text.
    sealed_message  BYTEA NOT NULL,
    is_in_file      BOOLEAN NOT NULL,
    -- Of the turn that it opens: 32-bit floats, little-endian.
    sealed_vector   BYTEA,
    tokens          BIGINT NOT NULL,
    request_id      TEXT COLLATE "C" NOT NULL,
    created_at      BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, conversation_id) REFERENCES conversations (tenant_id, id) ON DELETE CASCADE
);
CREATE UNIQUE INDEX messages_in_order ON messages (tenant_id, conversation_id, position);
CREATE INDEX messages_by_age ON messages (tenant_id, created_at);
