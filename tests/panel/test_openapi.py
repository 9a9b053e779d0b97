"""Requests drawn from the API's own description."""

import hypothesis
import pytest
import schemathesis

from sor_hub.lab.bench.history import fill_history
from sor_hub.store.database import open_engine
from tests.support.panel import TODAY, add_pair, answering, bearer, client_of, configure


@pytest.fixture(scope="module")
def client(new_database):
    with open_engine(new_database()) as engine:
        configure(engine)
        add_pair(engine)
        fill_history(engine, TODAY, 1, 100)
        with answering(engine, pair1="applied"):
            yield client_of(engine)


def test_no_request_drawn_from_the_description_gets_a_server_error(client):
    schema = schemathesis.openapi.from_asgi("/api/openapi.json", client.app, headers=bearer())
    operations = [result.ok() for result in schema.get_all_operations()]
    assert "POST /api/kill-switch" in {operation.label for operation in operations}
    statuses = set()
    for operation in operations:
        cases = operation.as_strategy()
        if operation.query or operation.body:
            cases |= operation.as_strategy(generation_mode=schemathesis.GenerationMode.NEGATIVE)

        @hypothesis.settings(max_examples=8, suppress_health_check=list(hypothesis.HealthCheck))
        @hypothesis.given(cases)
        def call(case):
            response = case.call(headers=bearer())
            assert response.status_code < 500, case.as_curl_command()
            statuses.add(response.status_code)

        call()
    assert {200, 404, 422} <= statuses
