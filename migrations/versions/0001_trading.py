"""Orders, fills, sessions, leases, the journal and what operators see."""

from alembic import op

revision = "0001"
down_revision = None

TABLES = """
CREATE TABLE installation (
    id INTEGER NOT NULL,
    seed BYTEA NOT NULL,
    next_id BIGINT NOT NULL,
    PRIMARY KEY (id)
);

CREATE TABLE leases (
    partition INTEGER NOT NULL,
    epoch BIGINT NOT NULL,
    pair INTEGER NOT NULL,
    holder TEXT NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL,
    released BOOLEAN NOT NULL,
    batch BIGINT NOT NULL,
    working_from BIGINT NOT NULL,
    working_to BIGINT DEFAULT '0' NOT NULL,
    day DATE,
    PRIMARY KEY (partition)
);

CREATE TABLE instances (
    name TEXT NOT NULL,
    pair INTEGER NOT NULL,
    partitions INTEGER[] NOT NULL,
    role TEXT NOT NULL,
    version TEXT NOT NULL,
    config_version INTEGER NOT NULL,
    started_at TIMESTAMPTZ NOT NULL,
    seen_at TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (name)
);

CREATE TABLE fix_sessions (
    pair INTEGER NOT NULL,
    peer TEXT NOT NULL,
    generation INTEGER NOT NULL,
    next_in BIGINT NOT NULL,
    next_out BIGINT NOT NULL,
    written BIGINT NOT NULL,
    logged_on BOOLEAN NOT NULL,
    disabled BOOLEAN NOT NULL,
    address TEXT NOT NULL,
    day DATE,
    PRIMARY KEY (pair, peer)
);

CREATE TABLE messages (
    pair INTEGER NOT NULL,
    peer TEXT COLLATE "C" NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    day DATE NOT NULL,
    generation INTEGER NOT NULL,
    received BYTEA NOT NULL,
    sent BYTEA NOT NULL,
    first_out BIGINT NOT NULL,
    last_out BIGINT NOT NULL,
    PRIMARY KEY (pair, peer, at, day, generation)
) PARTITION BY RANGE (day);
CREATE INDEX messages_by_number ON messages (pair, peer, generation, last_out);

CREATE TABLE journal (
    pair INTEGER NOT NULL,
    batch BIGINT NOT NULL,
    day DATE NOT NULL,
    epoch BIGINT NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    starts_core BOOLEAN NOT NULL,
    inputs BYTEA NOT NULL,
    outputs BYTEA NOT NULL,
    PRIMARY KEY (pair, batch, day)
) PARTITION BY RANGE (day);

CREATE TABLE orders (
    id BIGINT NOT NULL,
    day DATE NOT NULL,
    pair INTEGER NOT NULL,
    partition INTEGER,
    received_at TIMESTAMPTZ NOT NULL,
    deadline_at TIMESTAMPTZ NOT NULL,
    config_version INTEGER NOT NULL,
    session TEXT COLLATE "C" NOT NULL,
    cl_ord_id TEXT COLLATE "C" NOT NULL,
    service TEXT NOT NULL,
    symbol TEXT COLLATE "C" NOT NULL,
    side TEXT NOT NULL,
    quantity NUMERIC NOT NULL,
    price NUMERIC NOT NULL,
    business_unit TEXT COLLATE "C" NOT NULL,
    exchange_order_id TEXT COLLATE "C" NOT NULL,
    product_id TEXT NOT NULL,
    account TEXT NOT NULL,
    give_up TEXT,
    all_or_none BOOLEAN NOT NULL,
    qcc BOOLEAN NOT NULL,
    low_urgency BOOLEAN NOT NULL,
    cross_id TEXT COLLATE "C",
    named_venue TEXT,
    seller_cl_ord_id TEXT COLLATE "C",
    seller_side TEXT,
    seller_business_unit TEXT COLLATE "C",
    seller_give_up TEXT,
    seller_exchange_order_id TEXT COLLATE "C",
    seller_account TEXT,
    routing JSON,
    PRIMARY KEY (id, day)
) PARTITION BY RANGE (day);
CREATE INDEX orders_by_business_unit ON orders (business_unit, id);
CREATE INDEX orders_by_cl_ord_id ON orders (cl_ord_id);
CREATE INDEX orders_by_cross_id ON orders (cross_id) WHERE cross_id IS NOT NULL;
CREATE INDEX orders_by_exchange_order_id ON orders (exchange_order_id)
    WHERE exchange_order_id <> cl_ord_id;
CREATE INDEX orders_by_seller_business_unit ON orders (seller_business_unit, id)
    WHERE seller_business_unit IS NOT NULL;
CREATE INDEX orders_by_seller_cl_ord_id ON orders (seller_cl_ord_id)
    WHERE seller_cl_ord_id IS NOT NULL;
CREATE INDEX orders_by_seller_exchange_order_id ON orders (seller_exchange_order_id)
    WHERE seller_exchange_order_id <> seller_cl_ord_id;
CREATE INDEX orders_by_symbol ON orders (symbol, id);

CREATE TABLE attempts (
    id BIGINT NOT NULL,
    day DATE NOT NULL,
    pair INTEGER NOT NULL,
    outcome TEXT NOT NULL,
    reason TEXT,
    venue TEXT,
    filled NUMERIC NOT NULL,
    average NUMERIC NOT NULL,
    finished_at TIMESTAMPTZ,
    cursor_after TEXT,
    follow_up BOOLEAN NOT NULL,
    reports JSON NOT NULL,
    PRIMARY KEY (id, day)
) PARTITION BY RANGE (day);
CREATE INDEX attempts_by_reason ON attempts (reason, id) WHERE reason IS NOT NULL;
CREATE INDEX attempts_to_follow_up ON attempts (pair) WHERE follow_up;

CREATE TABLE slices (
    attempt_id BIGINT NOT NULL,
    number INTEGER NOT NULL,
    day DATE NOT NULL,
    venue TEXT COLLATE "C" NOT NULL,
    quantity NUMERIC NOT NULL,
    price NUMERIC NOT NULL,
    mpid TEXT NOT NULL,
    decided_at TIMESTAMPTZ NOT NULL,
    seller_mpid TEXT,
    post_only BOOLEAN NOT NULL,
    state TEXT NOT NULL,
    filled NUMERIC NOT NULL,
    promised NUMERIC NOT NULL,
    sent_at TIMESTAMPTZ,
    answered_at TIMESTAMPTZ,
    violation BOOLEAN NOT NULL,
    cancels INTEGER NOT NULL,
    order_id TEXT NOT NULL,
    text TEXT NOT NULL,
    costing JSON,
    early_revisions JSON,
    timeout_ms INTEGER DEFAULT '0' NOT NULL,
    overdue BOOLEAN DEFAULT 'false' NOT NULL,
    PRIMARY KEY (attempt_id, number, day)
) PARTITION BY RANGE (day);
CREATE INDEX slices_by_venue ON slices (venue, attempt_id);

CREATE TABLE fills (
    attempt_id BIGINT NOT NULL,
    number INTEGER NOT NULL,
    day DATE NOT NULL,
    slice_number INTEGER NOT NULL,
    venue TEXT NOT NULL,
    exec_id TEXT COLLATE "C" NOT NULL,
    order_id TEXT COLLATE "C" NOT NULL,
    quantity NUMERIC NOT NULL,
    price NUMERIC NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    state TEXT NOT NULL,
    market TEXT NOT NULL,
    sell_side BOOLEAN NOT NULL,
    mirror BOOLEAN NOT NULL,
    late BOOLEAN NOT NULL,
    report_number INTEGER,
    revisions JSON NOT NULL,
    PRIMARY KEY (attempt_id, number, day)
) PARTITION BY RANGE (day);
CREATE INDEX fills_by_exec_id ON fills (exec_id);
CREATE INDEX fills_by_order_id ON fills (order_id);

CREATE TABLE breaks (
    attempt_id BIGINT NOT NULL,
    fill_number INTEGER NOT NULL,
    day DATE NOT NULL,
    pair INTEGER NOT NULL,
    venue TEXT NOT NULL,
    cause TEXT NOT NULL,
    state TEXT NOT NULL,
    opened_at TIMESTAMPTZ NOT NULL,
    closed_at TIMESTAMPTZ,
    closed_by TEXT,
    note TEXT NOT NULL,
    PRIMARY KEY (attempt_id, fill_number)
);
CREATE INDEX open_breaks ON breaks (opened_at) WHERE closed_at IS NULL;

CREATE TABLE allocations (
    id BIGINT NOT NULL,
    day DATE NOT NULL,
    pair INTEGER NOT NULL,
    session TEXT NOT NULL,
    alloc_id TEXT NOT NULL,
    action TEXT NOT NULL,
    cl_ord_id TEXT NOT NULL,
    shares JSON NOT NULL,
    requested_at TIMESTAMPTZ NOT NULL,
    state TEXT NOT NULL,
    ref_alloc_id TEXT,
    attempt_id BIGINT,
    sell_side BOOLEAN NOT NULL,
    parts JSON NOT NULL,
    text TEXT NOT NULL,
    answered_at TIMESTAMPTZ,
    deal_item_id TEXT,
    PRIMARY KEY (id)
);
CREATE INDEX allocations_by_alloc_id ON allocations (alloc_id);
CREATE INDEX allocations_by_attempt ON allocations (attempt_id);

CREATE TABLE venue_status (
    pair INTEGER NOT NULL,
    venue TEXT NOT NULL,
    day DATE NOT NULL,
    connected BOOLEAN NOT NULL,
    fault TEXT NOT NULL,
    override TEXT NOT NULL,
    shut_off BOOLEAN NOT NULL,
    shutoff_reason TEXT NOT NULL,
    timeouts INTEGER NOT NULL,
    slow_answers BIGINT NOT NULL,
    slices BIGINT NOT NULL,
    slices_filled BIGINT NOT NULL,
    rejects BIGINT NOT NULL,
    PRIMARY KEY (pair, venue)
);

CREATE TABLE service_status (
    pair INTEGER NOT NULL,
    service TEXT NOT NULL,
    override TEXT NOT NULL,
    open BOOLEAN NOT NULL,
    PRIMARY KEY (pair, service)
);

CREATE TABLE kill_switches (
    pair INTEGER NOT NULL,
    business_unit TEXT NOT NULL,
    engaged BOOLEAN NOT NULL,
    reason TEXT NOT NULL,
    author TEXT NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (pair, business_unit)
);

CREATE TABLE alerts (
    id BIGINT GENERATED BY DEFAULT AS IDENTITY,
    pair INTEGER NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    body TEXT NOT NULL,
    recipients JSON NOT NULL,
    venue TEXT,
    attempt_id BIGINT,
    mailed_at TIMESTAMPTZ,
    mail_error TEXT,
    acknowledged_at TIMESTAMPTZ,
    acknowledged_by TEXT,
    PRIMARY KEY (id)
);
CREATE INDEX alerts_by_attempt ON alerts (attempt_id) WHERE attempt_id IS NOT NULL;
CREATE INDEX alerts_to_acknowledge ON alerts (id) WHERE acknowledged_at IS NULL;
CREATE INDEX alerts_to_mail ON alerts (id) WHERE mailed_at IS NULL;

CREATE TABLE commands (
    id BIGINT GENERATED BY DEFAULT AS IDENTITY,
    pair INTEGER NOT NULL,
    kind TEXT NOT NULL,
    target TEXT NOT NULL,
    action TEXT NOT NULL,
    reason TEXT NOT NULL,
    author TEXT NOT NULL,
    next_in BIGINT,
    next_out BIGINT,
    created_at TIMESTAMPTZ DEFAULT now() NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL,
    state TEXT DEFAULT 'pending' NOT NULL,
    result TEXT,
    finished_at TIMESTAMPTZ,
    PRIMARY KEY (id)
);
CREATE INDEX pending_commands ON commands (pair) WHERE state = 'pending';

CREATE TABLE audit (
    id BIGINT GENERATED BY DEFAULT AS IDENTITY,
    at TIMESTAMPTZ DEFAULT now() NOT NULL,
    author TEXT NOT NULL,
    action TEXT NOT NULL,
    target TEXT NOT NULL,
    detail TEXT NOT NULL,
    command_id BIGINT,
    PRIMARY KEY (id)
);
"""

# Compressing on the order path costs more time than the space is worth.
STORAGE = """
ALTER TABLE journal ALTER inputs SET STORAGE EXTERNAL, ALTER outputs SET STORAGE EXTERNAL;
ALTER TABLE messages ALTER received SET STORAGE EXTERNAL, ALTER sent SET STORAGE EXTERNAL;
"""

INSTALLATION = """
INSERT INTO installation (id, seed, next_id) VALUES (1, uuid_send(gen_random_uuid()), 1)
"""

# Attaching a finished table, unlike CREATE TABLE ... PARTITION OF, lets other pairs keep writing.
OPEN_DAY = """
CREATE FUNCTION open_day(wanted DATE) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    parent TEXT;
    child TEXT;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('sor_hub.open_day'));
    FOR parent IN
        SELECT relname FROM pg_class
        WHERE relkind = 'p' AND relnamespace = (
            SELECT relnamespace FROM pg_class WHERE oid = 'journal'::regclass
        )
        ORDER BY relname
    LOOP
        child := parent || '_' || to_char(wanted, 'YYYYMMDD');
        CONTINUE WHEN to_regclass(child) IS NOT NULL;
        EXECUTE format('CREATE TABLE %I (LIKE %I INCLUDING STORAGE)', child, parent);
        EXECUTE format(
            'ALTER TABLE %I ATTACH PARTITION %I FOR VALUES FROM (%L) TO (%L)',
            parent, child, wanted, wanted + 1
        );
    END LOOP;
END
$$
"""


def upgrade() -> None:
    for statements in (TABLES, STORAGE, INSTALLATION, OPEN_DAY):
        op.execute(statements)
