"""Routes for prompts and profiles."""

from typing import Any

from msgspec import structs

from orchestrator.operations.prompts import profiles, prompts
from orchestrator.web.api import Api
from orchestrator.web.routing import Routes, Text
from protocol.prompts import PRESETS, ProfileView, Prompt, PromptView, ToolProfile

route = Routes()


@route("GET", "/prompts")
async def list_prompts(api: Api) -> list[PromptView]:
    """By name."""
    return await prompts.list_all(api.store)


@route("POST", "/prompts", 201)
async def add_prompt(api: Api, body: Prompt) -> PromptView:
    """Store a prompt."""
    return await prompts.add(api.store, structs.asdict(body))


@route("GET", "/prompts/{name}")
async def get_prompt(api: Api, name: Text) -> PromptView:
    """One prompt."""
    return await prompts.get(api.store, name)


@route("PUT", "/prompts/{name}")
@route("PATCH", "/prompts/{name}")
async def edit_prompt(api: Api, name: Text, body: dict[str, Any]) -> PromptView:
    """Change the keys that are given. Earlier runs keep their text."""
    return await prompts.edit(api.store, name, body)


@route("DELETE", "/prompts/{name}")
async def remove_prompt(api: Api, name: Text) -> PromptView:
    """Unless a schedule uses it."""
    return await prompts.remove(api.store, name)


@route("GET", "/profiles")
async def list_ai_profiles(api: Api) -> list[ProfileView]:
    """By name, with secrets masked."""
    return await profiles.list_all(api.store, api.settings)


@route("GET", "/profile_presets")
async def list_presets(api: Api) -> list[ToolProfile]:
    """What `preset` can name."""
    return list(PRESETS.values())


@route("POST", "/profiles", 201)
async def add_profile(api: Api, body: ToolProfile) -> ProfileView:
    """Store a profile."""
    return await profiles.add(api.store, api.settings, structs.asdict(body))


@route("GET", "/profiles/{name}")
async def get_profile(api: Api, name: Text) -> ProfileView:
    """With secrets masked."""
    return await profiles.get(api.store, api.settings, name)


@route("PUT", "/profiles/{name}")
@route("PATCH", "/profiles/{name}")
async def edit_profile(api: Api, name: Text, body: dict[str, Any]) -> ProfileView:
    """Change the keys that are given. A null resets a key, or removes a variable of `env`."""
    return await profiles.edit(api.store, api.settings, name, body)


@route("DELETE", "/profiles/{name}")
async def remove_profile(api: Api, name: Text) -> ProfileView:
    """Unless a schedule uses it."""
    return await profiles.remove(api.store, api.settings, name)
