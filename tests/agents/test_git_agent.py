import subprocess

import pytest

from tests.support.agents import call

pytestmark = pytest.mark.real


@pytest.fixture
def git(orch, run_agent):
    setup = "git init -q && git config user.name Test && git config user.email test@example.org"
    subprocess.run(setup, shell=True, cwd=orch.folder, env=orch.env, check=True)
    return lambda action, settings=None, **payload: run_agent(
        "git_agent", settings or {}, action, payload
    )


def test_a_change_goes_from_status_to_log(orch, git):
    assert git("git_log")["data"] == []
    for text in ("one", "two"):
        (orch.folder / "é.txt").write_text(text)
        assert "é.txt" in git("git_status")["data"]
        git("git_add", files=["é.txt"])
        assert git("git_commit", message=f"--amend $({text})")["code"] == 0
    (orch.folder / "é.txt").write_text("three")
    assert "+three" in git("git_diff", files=["é.txt"])["data"]
    assert [one["subject"] for one in git("git_log", limit=1)["data"]] == ["--amend $(two)"]
    assert len(git("git_log")["data"]) == 2
    assert git("git_commit", message="nothing is staged")["code"] == 400


def test_a_file_name_is_never_an_option_or_a_pattern(orch, git):
    orch.touch("--all", "other")
    assert git("git_diff", files=["--output=written"])["data"] == ""
    assert git("git_add", files=["*"])["code"] == 400
    git("git_add", files=["--all"])
    assert git("git_status")["data"].splitlines()[1:] == ["A  --all", "?? other"]
    assert not orch.has("written")


def test_it_keeps_to_its_repository(orch, git):
    (orch.folder / "link").symlink_to(orch.folder.parent)
    for name in ("../x", "/etc/hostname", "link/x"):
        assert git("git_diff", files=[name, "y"])["code"] == 403
    (orch.folder / "sub").mkdir()
    assert git("git_status", {"repository": str(orch.folder / "sub")})["code"] == 400


def test_bad_requests_get_their_codes(git):
    assert git("git_push")["code"] == 501
    assert git("git_log", limit="all")["code"] == git("git_add")["code"] == 400


def test_it_works_in_the_callers_folder_whatever_modules_are_there(orch, git):
    for name in ("config", "agents", "protocol"):
        (orch.folder / f"{name}.py").write_text("raise SystemExit('shadowed')")
    assert "config.py" in call(orch, agent="git_agent", action="git_status")["output"]
    assert "config.py" in orch("ask", "what is the git status?").stdout


def test_a_commit_from_a_subfolder_takes_nothing_from_outside_it(orch, git):
    orch.touch("top")
    git("git_add", files="top")
    (orch.folder / "sub").mkdir()
    payload = '{"message": "m"}'
    answer = orch.json(
        "call", "git_agent", "git_commit", "--payload", payload, cwd=orch.folder / "sub", code=1
    )
    assert answer["error"]["details"]["agent_code"] == 403


def shell(orch, script):
    subprocess.run(["bash", "-ec", script], cwd=orch.folder, env=orch.env, check=True)


@pytest.mark.parametrize(
    "staging",
    [
        "git config diff.relative true; touch outside; git add outside",
        """git config diff.ignoreSubmodules all
        git update-index --add --cacheinfo 160000,$(printf %040d 1),outside""",
    ],
)
def test_no_git_setting_lets_a_commit_reach_outside_its_folder(orch, git, staging):
    shell(orch, f"mkdir sub; touch sub/inside; git add sub; {staging}")
    words = ("call", "git_agent", "git_commit", "--payload", '{"message": "m"}')
    answer = orch.json(*words, cwd=orch.folder / "sub", code=1)
    assert "Changes outside" in answer["error"]["message"]
    assert git("git_log")["data"] == []


def test_git_settings_change_nothing_that_it_reads(orch, git):
    shell(orch, "seq 20 | tee a > b; echo '* diff=x' > .gitattributes; git add a b")
    git("git_commit", message="é")
    shell(orch, "sed -i s/10/ten/ a b; echo b > order")
    before = [git(action)["data"] for action in ("git_status", "git_diff", "git_log")]
    settings = """color.ui=always color.status=always status.showUntrackedFiles=no diff.context=0
        diff.noprefix=true diff.mnemonicPrefix=true diff.orderFile=order diff.x.textconv=tac
        core.abbrev=20 i18n.logOutputEncoding=latin1 commit.cleanup=strip"""
    shell(orch, "\n".join(f"git config {one.replace('=', ' ')}" for one in settings.split()))
    orch.env["GIT_GLOB_PATHSPECS"] = "1"
    assert [git(action)["data"] for action in ("git_status", "git_diff", "git_log")] == before
    git("git_add", files="a")
    git("git_commit", message="#7 is fixed")
    assert git("git_log", limit=1)["data"][0]["subject"] == "#7 is fixed"
