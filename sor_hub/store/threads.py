"""Running a blocking database call without blocking the loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

import psycopg
import sqlalchemy

DATABASE_DOWN = (
    psycopg.OperationalError,
    psycopg.InterfaceError,
    sqlalchemy.exc.OperationalError,
    sqlalchemy.exc.InterfaceError,
    sqlalchemy.exc.TimeoutError,
)
# These add a server that answers but is read-only or damaged. They end a term, not the process.
DATABASE_UNFIT = (*DATABASE_DOWN, psycopg.InternalError, sqlalchemy.exc.InternalError)

_RETRY_S = 0.05

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


async def in_thread(
    call: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """Run `call` on a daemon thread, which cannot keep the process alive if the database hangs."""
    future: Future[Result] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


async def patiently(query: Callable[[], Result]) -> Result:
    """Try until the database answers. The hot instance steps down if commits fail for too long."""
    while True:
        try:
            return await in_thread(query)
        except DATABASE_DOWN:
            await asyncio.sleep(_RETRY_S)
