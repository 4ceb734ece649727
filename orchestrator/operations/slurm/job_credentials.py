"""Gives each job that goes to a runner a credential for its own workflow, in place of any other."""

import json
from collections.abc import Collection
from functools import lru_cache

from msgspec import structs

from config import credentials
from config.home import Home
from config.token import CREDENTIAL_VARIABLE, VARIABLE, without_tokens
from protocol.messages import Launch, Orders


class JobCredentials:
    """Prepares the launches for one runner."""

    def __init__(self, home: Home, runner_id: str, secrets: Collection[str]) -> None:
        """`secrets` are the tokens to keep out of the jobs' environments."""
        self._secrets = secrets
        self._issue = lru_cache(64)(lambda one: credentials.issue(home, "job", one, runner_id))
        self._environment = lru_cache(16)(self._without_tokens)

    def add_to(self, orders: Orders) -> Orders:
        return structs.replace(orders, launches=[self._prepared(one) for one in orders.launches])

    def _prepared(self, launch: Launch) -> Launch:
        workflow_id = int(launch.variables["ORCH_WORKFLOW_ID"])
        credential, declared = (
            self._issue(workflow_id),
            launch.share.declared if launch.share else (),
        )
        # A workflow that sets the variable in its `env` has chosen a token for its jobs itself.
        variables = {} if VARIABLE in declared else {VARIABLE: credential}
        # A persistent process keeps the credential that it started with, so it serves one workflow.
        pool = launch.pool and structs.replace(launch.pool, key=f"{launch.pool.key} {workflow_id}")
        return structs.replace(
            launch,
            environment=launch.environment and self._environment(launch.environment, declared),
            variables=variables | launch.variables | {CREDENTIAL_VARIABLE: credential},
            pool=pool,
        )

    def _without_tokens(self, environment: str, declared: tuple[str, ...]) -> str:
        return json.dumps(without_tokens(json.loads(environment), self._secrets, declared))
