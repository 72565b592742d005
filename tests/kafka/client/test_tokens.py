"""Where OAuth tokens come from, and how long they are kept."""

import asyncio
from types import SimpleNamespace

import pytest

from streamfilter.errors import InputError
from streamfilter.kafka.client import tokens
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import TokenError, TokenRefusedError
from tests.kafka.token_endpoint import CLIENT, SECRET, token_endpoint

CREDENTIALS = {"oauth_client_id": CLIENT, "oauth_client_secret": SECRET}


def source(**options):
    provider = Connection("127.0.0.1:1", **options).settings()["sasl_oauth_token_provider"]
    return lambda: asyncio.run(provider.token())


def test_a_token_is_replaced_halfway_and_serves_to_its_end_while_the_endpoint_is_down(monkeypatch):
    clock = SimpleNamespace(now=1000, time=lambda: clock.now)
    monkeypatch.setattr(tokens, "time", clock)
    with token_endpoint(seconds=100) as endpoint:
        ask = source(oauth_token_url=endpoint.url, **CREDENTIALS)

        def at(now):
            clock.now = now
            return endpoint.issued.index(ask())

        assert [at(1000), at(1049), at(1051)] == [0, 0, 1]
        endpoint.status = 503
        assert [at(1110), at(1150)] == [1, 1]
        with pytest.raises(TokenError, match="HTTP 503") as error:
            at(1152)
        assert not isinstance(error.value, TokenRefusedError)


def test_the_secret_follows_no_redirect():
    with token_endpoint() as endpoint:
        endpoint.status = 302
        with pytest.raises(TokenRefusedError, match="HTTP 302"):
            source(oauth_token_url=endpoint.url, **CREDENTIALS)()
        assert endpoint.asked == 1


def test_a_provider_may_be_asynchronous():
    async def provider():
        return "abc"

    assert source(oauth_token_provider=provider)() == "abc"


@pytest.mark.parametrize("answer", [None, "", "a b", b"abc", ("abc", "soon")])
def test_a_provider_that_gives_no_token_is_refused(answer):
    with pytest.raises(TokenRefusedError, match="must return a token"):
        source(oauth_token_provider=lambda: answer)()


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"oauth_token_url": "http://login.invalid/token", **CREDENTIALS}, "https://"),
        ({"oauth_token_url": "https://me:s3cret@127.0.0.1/", **CREDENTIALS}, "no user in it"),
        ({"oauth_token_url": "https://127.0.0.1:port/", **CREDENTIALS}, "https://"),
        ({"oauth_token_url": "https://127.0.0.1/"}, "STREAMFILTER_OAUTH_CLIENT_SECRET"),
        ({"sasl_mechanism": "OAUTHBEARER"}, "needs --oauth-token-url or"),
        ({"oauth_token_provider": "os:getcwd", "sasl_username": "u", "sasl_password": "p"}, "only one of"),
        ({"oauth_token_provider": "os:nothing"}, "cannot load"),
        ({"oauth_token_provider": "os:sep"}, "names no function"),
        ({"oauth_token_provider": "os:getcwd", "oauth_extensions": ("auth=x",)}, "NAME=VALUE"),
    ],
)
def test_a_wrong_set_up_is_refused_before_anything_is_sent(options, cure):
    with pytest.raises(InputError, match=cure) as refusal:
        source(**options)
    assert "s3cret" not in str(refusal.value)
