"""Routes for prompts and profiles."""

from typing import Any

from msgspec import structs

from orchestrator.operations.prompts import profiles, prompts
from orchestrator.web.api import Api
from orchestrator.web.routing import Routes, Text
from protocol.prompts import PRESETS, ProfileView, Prompt, PromptView, ToolProfile

route = Routes()


@route("GET", "/prompts", scope="admin")
async def list_prompts(api: Api) -> list[PromptView]:
    """List the stored prompts, sorted by name."""
    return await prompts.list_all(api.store)


@route("POST", "/prompts", 201, scope="admin")
async def add_prompt(api: Api, body: Prompt) -> PromptView:
    """Store a new prompt, and return it."""
    return await prompts.add(api.store, structs.asdict(body))


@route("GET", "/prompts/{name}", scope="admin")
async def get_prompt(api: Api, name: Text) -> PromptView:
    """Return a stored prompt."""
    return await prompts.get(api.store, name)


@route("PUT", "/prompts/{name}", scope="admin")
@route("PATCH", "/prompts/{name}", scope="admin")
async def edit_prompt(api: Api, name: Text, body: dict[str, Any]) -> PromptView:
    """Change the given keys of a prompt, and return it. Earlier runs keep the text they used."""
    return await prompts.edit(api.store, name, body)


@route("DELETE", "/prompts/{name}", scope="admin")
async def remove_prompt(api: Api, name: Text) -> PromptView:
    """Remove a prompt, and return it. This is refused while a schedule uses it."""
    return await prompts.remove(api.store, name)


@route("GET", "/profiles", scope="admin")
async def list_ai_profiles(api: Api) -> list[ProfileView]:
    """List the AI tool profiles, sorted by name, with secrets masked."""
    return await profiles.list_all(api.store, api.settings)


@route("GET", "/profile_presets", scope="admin")
async def list_presets(api: Api) -> list[ToolProfile]:
    """List the built-in presets that an AI tool profile can name in `preset`."""
    return list(PRESETS.values())


@route("POST", "/profiles", 201, scope="admin")
async def add_profile(api: Api, body: ToolProfile) -> ProfileView:
    """Store a new AI tool profile, and return it."""
    return await profiles.add(api.store, api.settings, structs.asdict(body))


@route("GET", "/profiles/{name}", scope="admin")
async def get_profile(api: Api, name: Text) -> ProfileView:
    """Return an AI tool profile, with secrets masked."""
    return await profiles.get(api.store, api.settings, name)


@route("PUT", "/profiles/{name}", scope="admin")
@route("PATCH", "/profiles/{name}", scope="admin")
async def edit_profile(api: Api, name: Text, body: dict[str, Any]) -> ProfileView:
    """Change the given keys of an AI tool profile, and return it.

    A null resets a key to its default, or removes a variable from `env`.
    """
    return await profiles.edit(api.store, api.settings, name, body)


@route("DELETE", "/profiles/{name}", scope="admin")
async def remove_profile(api: Api, name: Text) -> ProfileView:
    """Remove an AI tool profile, and return it. This is refused while a schedule uses it."""
    return await profiles.remove(api.store, api.settings, name)
