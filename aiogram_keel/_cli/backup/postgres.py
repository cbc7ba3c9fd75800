"""On PostgreSQL, a restore moves what is there to another schema, in the same transaction."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode

from ..._errors import SetupError
from ..._project import project
from ..._storage.sql.postgres_url import connect_arguments, split_at_hosts

LIBPQ = re.compile(
    r"host|port|user|dbname|passfile|options|target_session_attrs|ssl(?!password)\w+"
)
SCHEMA = re.compile(r"\d+; \d+ \d+ SCHEMA - (.+) \S*$")
# Schemas of a host's own, such as Supabase's, and what earlier restores have set aside.
LEFT_OUT = r"""
    SELECT quote_ident(nspname) FROM pg_namespace WHERE nspname LIKE 'before\_restore\_%'
        OR NOT (pg_has_role(nspowner, 'USAGE') OR has_schema_privilege(oid, 'CREATE')
            OR nspname = 'public' OR nspname LIKE 'pg\_%' OR nspname = 'information_schema')
"""
# An extension's objects stay, and a table's own sequences follow it.
SET_ASIDE = """
    SELECT format('ALTER %s %s SET SCHEMA %I;', replace(replace(what.type, 'composite ', ''),
        'statistics object', 'statistics'), what.identity, :'aside' || '_' || n.nspname), n.nspname
    FROM pg_depend d JOIN pg_namespace n ON n.oid = d.refobjid,
        pg_identify_object(d.classid, d.objid, 0) AS what
    WHERE d.refclassid = CAST('pg_namespace' AS regclass) AND d.deptype = 'n'
        AND n.nspname = ANY(string_to_array(:'schemas', E'\\n')) AND what.type <> 'extension'
        AND NOT EXISTS (
            SELECT FROM pg_depend o WHERE (o.classid, o.objid) = (d.classid, d.objid)
                AND (o.deptype = 'e' OR o.objsubid = 0 AND o.deptype = 'i'
                    OR o.deptype = 'a' AND what.type = 'sequence')
        )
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
    left_out = [f"--exclude-schema={name}" for name in psql(url, LEFT_OUT)]
    run("pg_dump", url, "--format=custom", f"--file={file}", *left_out)
    contents_of(file, "The database")


def contents_of(file: Path, name: str) -> list[str]:
    lines = run("pg_restore", None, "--list", file).splitlines()
    if not any(re.search(r" TABLE \S+ updates ", line) for line in lines):
        raise SetupError(f"{name} has none of the bot's tables.")
    return lines


def require_no_bot(url: str) -> None:
    """A running one keeps renewing a lease. One that was killed has left it to run out."""
    table = f'"{project().schema}".leases' if project().schema else "leases"
    if psql(url, f"SELECT to_regclass('{table}') IS NULL") == ["t"]:
        return

    def until() -> float:
        return float(psql(url, f"SELECT coalesce(max(expires_at), 0) FROM {table}")[0])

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
    require_no_bot(url)
    present = psql(url, "SELECT nspname FROM pg_namespace")
    created = {line: found[1] for line in lines if (found := SCHEMA.match(line))}
    schemas = {
        *created.values(),
        *(["public"] if any(" public " in each for each in lines) else []),
    }
    names = f"--set=aside={aside}", "--set=schemas=" + "\n".join(schemas), "--field-separator-zero"
    moves = dict(row.split("\0") for row in psql(url, SET_ASIDE, *names))
    kept = ['"{}_{}"'.format(aside, name.replace('"', '""')) for name in sorted({*moves.values()})]
    with tempfile.TemporaryDirectory() as folder:
        wanted, script = Path(folder, "list"), Path(folder, "script")
        wanted.write_text("\n".join(e for e in lines if created.get(e) not in present), "utf-8")
        portable = ("--no-owner", "--no-privileges", "--no-comments", f"--use-list={wanted}")
        run("pg_restore", None, *portable, f"--file={script}", file)
        with script.open("rb+") as start:  # a client of 17 or later sets this, which 16 refuses
            text = start.read(4096).replace(b"SET transaction_timeout", b"--- transaction_timeout")
            start.seek(0)
            start.write(text)
        first = ["SET lock_timeout = '10s';", *(f"CREATE SCHEMA {each};" for each in kept), *moves]
        try:
            psql(url, "\n".join(first), "--single-transaction", f"--file={script}")
        except SetupError as error:
            raise SetupError(f"Nothing was changed. {error}") from None
    return f"the schema {', '.join(kept)}" if kept else None
