CREATE TABLE conversations (
    tenant_id          TEXT NOT NULL,
    id                 TEXT NOT NULL,
    user_id            TEXT NOT NULL,
    -- Its title and metadata, as JSON.
    sealed_details     BLOB NOT NULL,
    context_strategy   TEXT NOT NULL CHECK (context_strategy IN ('window', 'summary', 'retrieval')),
    context_tokens     INTEGER,
    -- The highest level of a caller who added to it.
    access_level       INTEGER NOT NULL,
    sealed_summary     BLOB,
    -- The summary covers the messages before this position.
    summarised_before  INTEGER NOT NULL,
    next_position      INTEGER NOT NULL,
    -- Hidden, until its files are gone and no legal hold keeps it.
    is_deleted         INTEGER NOT NULL,
    created_at         INTEGER NOT NULL,
    updated_at         INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES users (tenant_id, id) ON DELETE CASCADE
) STRICT;
CREATE INDEX conversations_by_user ON conversations (tenant_id, user_id, id);

CREATE TABLE messages (
    tenant_id       TEXT NOT NULL,
    id              TEXT NOT NULL,
    conversation_id TEXT NOT NULL,
    position        INTEGER NOT NULL,
    role            TEXT NOT NULL,
    -- In OpenAI's chat format. With is_in_file, only the start of its text.
    sealed_message  BLOB NOT NULL,
    is_in_file      INTEGER NOT NULL,
    -- Of the turn that it opens: 32-bit floats, little-endian.
    sealed_vector   BLOB,
    tokens          INTEGER NOT NULL,
    request_id      TEXT NOT NULL,
    created_at      INTEGER NOT NULL,
    PRIMARY KEY (tenant_id, id),
    FOREIGN KEY (tenant_id, conversation_id) REFERENCES conversations (tenant_id, id) ON DELETE CASCADE
) STRICT;
CREATE UNIQUE INDEX messages_in_order ON messages (tenant_id, conversation_id, position);
CREATE INDEX messages_by_age ON messages (tenant_id, created_at);
