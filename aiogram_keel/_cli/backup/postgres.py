"""On PostgreSQL, a restore moves what is there to another schema, in the same transaction."""

import asyncio
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode

from sqlalchemy import text

from ..._errors import SetupError
from ..._project import project
from ..._storage.outages import describe
from ..._storage.sql.engines import create_engine
from ..._storage.sql.postgres_url import connect_arguments, split_at_hosts

LIBPQ = re.compile(
    r"host|port|user|dbname|passfile|options|target_session_attrs|ssl(?!password)\w+"
)
SHARED = re.compile(r"\d+; \d+ \d+ ((?:SCHEMA|PUBLICATION|EVENT TRIGGER) - .+) \S*$")
PRESENT = """
    SELECT 'SCHEMA - ' || nspname FROM pg_namespace
    UNION SELECT 'PUBLICATION - ' || pubname FROM pg_publication
    UNION SELECT 'EVENT TRIGGER - ' || evtname FROM pg_event_trigger
"""
LEASES = r"""
    SELECT format('%I.leases', table_schema) FROM information_schema.columns
    WHERE (table_name, column_name) = ('leases', 'holder') AND table_schema !~ '^before_restore_'
"""
WITH_TABLES = """
    SELECT schemaname FROM pg_tables WHERE schemaname !~ '^(pg_|information_schema|before_restore_)'
"""
# Schemas of a host's own, such as Supabase's, and what earlier restores have set aside.
LEFT_OUT = r"""
    SELECT quote_ident(nspname) FROM pg_namespace WHERE nspname LIKE 'before\_restore\_%'
        OR NOT (pg_has_role(nspowner, 'USAGE') OR has_schema_privilege(oid, 'CREATE')
            OR nspname = 'public' OR nspname LIKE 'pg\_%' OR nspname = 'information_schema')
"""
# An extension's objects stay, and a table's own sequences follow it. A function goes first, as
# it is named by the types of its arguments.
SET_ASIDE = """
    SELECT format('ALTER %s %s SET SCHEMA %I;', replace(replace(what.type, 'composite ', ''),
        'statistics object', 'statistics'), what.identity, :'aside' || '_' || n.nspname), n.nspname
    FROM pg_depend d JOIN pg_namespace n ON n.oid = d.refobjid,
        pg_identify_object(d.classid, d.objid, 0) AS what
    WHERE d.refclassid = CAST('pg_namespace' AS regclass) AND d.deptype = 'n'
        AND n.nspname = ANY(string_to_array(:'schemas', E'\\n')) AND what.type <> 'extension'
        AND NOT EXISTS (
            SELECT FROM pg_depend o WHERE (o.classid, o.objid) = (d.classid, d.objid)
                AND (o.deptype = 'e' OR o.deptype IN ('a', 'i') AND what.type = 'sequence')
        )
    ORDER BY what.identity !~ '[(]'
"""
# Each table gets the grants of the one that it replaces, and not the schema's defaults.
SAME_GRANTS = """
    DO $$ DECLARE change text; BEGIN FOR change IN
        SELECT format((ARRAY['REVOKE %s ON %s FROM %s', 'GRANT %s ON %s TO %s'])[step],
            a.privilege_type, CAST(fresh.oid AS regclass),
            coalesce(CAST(CAST(nullif(a.grantee, 0) AS regrole) AS text), 'PUBLIC'))
        FROM pg_class fresh JOIN pg_namespace n ON n.oid = fresh.relnamespace
            JOIN pg_namespace o ON o.nspname = CAST('ASIDE_' || n.nspname AS name)
            JOIN pg_class was ON (was.relnamespace, was.relname) = (o.oid, fresh.relname),
            LATERAL (VALUES (1, fresh.relacl), (2, was.relacl)) AS steps (step, acl),
            aclexplode(acl) AS a
        WHERE a.grantee <> fresh.relowner AND was.relkind = fresh.relkind ORDER BY step
    LOOP EXECUTE change; END LOOP; END $$
"""


def run(program: str, url: str | None, *arguments: object, sql: str | None = None) -> str:
    """The password goes in the environment, where other users of the machine cannot see it."""
    if not shutil.which(program):
        raise SetupError(
            f"{program} is not installed. On Debian: apt-get install postgresql-client"
        )
    env = {"PGCONNECT_TIMEOUT": "10"} | os.environ | {"PGCLIENTENCODING": "UTF8"}
    if url:
        given = connect_arguments(url)
        address, _, query = given["dsn"].partition("?")
        (start, hosts, end), options = split_at_hosts(address), dict(parse_qsl(query))
        if login := re.fullmatch(r"(\w+://[^:]*):(.*)@", start):
            start, options["password"] = f"{login[1]}@", unquote(login[2])
        env |= {"PGPASSWORD": options["password"]} if "password" in options else {}
        options |= {"sslmode": "verify-full", "sslrootcert": "system"} if "ssl" in given else {}
        if hosts[1:] or "," in options.get("host", ""):
            options.setdefault("target_session_attrs", "read-write")
        known = urlencode({k: v for k, v in options.items() if LIBPQ.fullmatch(k)}, quote_via=quote)
        arguments = ("--no-password", f"--dbname={start}{','.join(hosts)}{end}?{known}", *arguments)
    command = [program, *map(str, arguments)]
    done = subprocess.run(
        command, env=env, input=sql, capture_output=True, encoding="utf-8", errors="replace"
    )
    if done.returncode:
        raise SetupError(f"{program} says: {' '.join(done.stderr.split())[:500]}")
    return done.stdout


def psql(url: str, sql: str, *arguments: object) -> list[str]:
    quiet = ("--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1")
    return run("psql", url, *quiet, "--file=-", *arguments, sql=sql).splitlines()


def back_up(url: str, file: Path) -> None:
    run("pg_dump", None, "--version")
    asyncio.run(require_own_connection(url))
    left_out = psql(url, LEFT_OUT)
    run(
        "pg_dump",
        url,
        "--format=custom",
        f"--file={file}",
        *(f"--exclude-schema={each}" for each in left_out),
    )
    contents_of(file, "The database")
    if others := [each for each in left_out if "before_restore_" not in each]:
        print(f"Left out, as they belong to other roles, are the schemas {', '.join(others)}.")


async def require_own_connection(url: str) -> None:
    """These programs change their session, which a transaction pooler would hand to the bot."""
    engine, seen = create_engine(url, 2), set[tuple[int, int]]()
    try:
        async with engine.connect() as first, engine.connect() as second:
            for number, connection in [*enumerate([first, second])] * 5:
                seen.add((number, await connection.scalar(text("SELECT pg_backend_pid()"))))
                await connection.rollback()
    except Exception as error:
        raise SetupError(f"DATABASE_URL cannot be used: {describe(error)}.") from None
    finally:
        await engine.dispose()
    if not len(seen) == len({pid for _, pid in seen}) == 2:
        raise SetupError(
            "DATABASE_URL leads to a pooler in transaction mode, whose connections this would "
            "spoil. For this command, set it to the server's own address, or to a session pooler."
        )


def contents_of(file: Path, name: str) -> list[str]:
    lines = run("pg_restore", None, "--list", file).splitlines()
    if not any(re.search(r" TABLE \S+ updates ", line) for line in lines):
        raise SetupError(f"{name} has none of the bot's tables.")
    return lines


def require_no_bot(url: str) -> None:
    """A running one keeps renewing a lease. One that was killed has left it to run out."""
    tables = " UNION ".join(
        ["SELECT 0", *(f"SELECT expires_at FROM {each}" for each in psql(url, LEASES))]
    )

    def until() -> float:
        return float(psql(url, f"{tables} ORDER BY 1 DESC LIMIT 1")[0])

    try:
        first, patience = until(), time.time() + project().timings.lease
    except SetupError:  # it is too damaged for any bot to run on
        return
    while time.time() < min(first, patience):
        time.sleep(0.25)
        if until() > first:
            raise SetupError("A bot is running on this database. Stop it first.")


def restore(url: str, file: Path, aside: str) -> str | None:
    lines = contents_of(file, str(file))
    asyncio.run(require_own_connection(url))
    require_no_bot(url)
    shared = {line: found[1] for line in lines if (found := SHARED.match(line))}
    schemas = {each.removeprefix("SCHEMA - ") for each in shared.values() if each[0] == "S"}
    schemas |= {"public" for line in lines if " public " in line}
    names = f"--set=aside={aside}", "--set=schemas=" + "\n".join(schemas), "--field-separator-zero"
    moves = dict(row.split("\0") for row in psql(url, SET_ASIDE, *names))
    kept = ['"{}_{}"'.format(aside, name.replace('"', '""')) for name in sorted({*moves.values()})]
    if kept and psql(url, "SELECT has_database_privilege(current_database(), 'CREATE')") == ["f"]:
        raise SetupError(
            "DATABASE_URL's role may not create the schema that keeps what is there. "
            "As the database's owner, run: GRANT CREATE ON DATABASE its name TO that role."
        )
    present = psql(url, PRESENT)
    with tempfile.TemporaryDirectory() as folder:
        script = write_script(
            file, [e for e in lines if shared.get(e) not in present], Path(folder)
        )
        first = ["SET lock_timeout = '10s';", *(f"CREATE SCHEMA {each};" for each in kept), *moves]
        rest = f"--file={script}", f"--command={SAME_GRANTS.replace('ASIDE', aside)}"
        try:
            psql(url, "\n".join(first), "--single-transaction", *rest)
        except SetupError as error:
            raise SetupError(f"Nothing was changed. {error}") from None
    if others := sorted({*psql(url, WITH_TABLES)} - schemas):
        print(f"Left as they were, as the backup lacks them, are the schemas {', '.join(others)}.")
    return f"the schema {', '.join(kept)}" if kept else None


def write_script(file: Path, entries: list[str], folder: Path) -> Path:
    """Into a file first, as a pipe that breaks off would commit half of it."""
    wanted, script = folder / "list", folder / "script"
    wanted.write_text("\n".join(entries), "utf-8")
    portable = ("--no-owner", "--no-privileges", "--no-comments", f"--use-list={wanted}")
    run("pg_restore", None, *portable, f"--file={script}", file)
    with script.open("rb+") as opened:  # a client of 17 or later sets this, which 16 refuses
        start = opened.read(4096).replace(b"SET transaction_timeout", b"--- transaction_timeout")
        opened.seek(0)
        opened.write(start)
    return script
