import os
import pty
import shutil
import signal
from pathlib import Path

import pytest

from orchestrator.client import Client
from tests.support.orch import gate, parent_of, wait_for
from tests.support.repositories import AS_USER, Repository

pytestmark = pytest.mark.real


@pytest.fixture
def repo(orch, tmp_path):
    """A repository, and a profile whose tool runs its prompt as a script."""
    orch("profile", "add", "ai", "--command", 'bash "$PROMPT_FILE"')
    return Repository(tmp_path / "app")


def options(repo, script):
    return "--profile", "ai", "--workspace", repo.path, "--worktree", "--text", script


def workflow(orch, repo, **scripts):
    own = {"profile": "ai", "workspace": str(repo.path), "worktree": True}
    return orch.write([{"name": k, "prompt_text": v, **own} for k, v in scripts.items()])


def edit(orch, repo, script, *more, code=0):
    orch("exec", *options(repo, script), *more, code=code)
    return orch.json("history")[0]["id"]


def branch(orch, job):
    return orch.json("show", job)["branch"]


def files(orch, job):
    return [one["path"] for one in orch.json("diff", job, "--stat")["files"]]


def test_a_run_leaves_a_branch_and_a_patch_that_applies(orch, repo):
    repo.sh("git config diff.external false; git config diff.noprefix true")
    before = repo.users_own()
    job = edit(orch, repo, r"echo more >> a.txt; mv src/b.txt c.txt; printf '\0\377' > data")
    assert repo.users_own() == before
    assert repo.branches() == [branch(orch, job)]
    assert orch("diff", job, "--stat").stdout.splitlines()[:3] == [
        "+1 -0         a.txt",
        "+0 -0         src/b.txt => c.txt",
        "binary        data",
    ]
    (orch.folder / "patch").write_text(orch("diff", job).stdout)
    repo.sh(f"git apply --index {orch.folder}/patch")
    assert repo.sh("git write-tree") == repo.sh(f"git rev-parse {branch(orch, job)}^{{tree}}")


def test_a_diff_shows_control_characters_on_a_terminal(orch, repo):
    job = edit(orch, repo, r"printf 'a\033]0;hidden\007b\rc\n' > a.txt")
    ours, theirs = pty.openpty()
    orch("diff", job, stdout=theirs)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        assert rb"+a\x1b]0;hidden\x07b\rc" in terminal.read(4096)


def test_a_diff_outlasts_the_worktree_and_the_branch(orch, repo):
    job = edit(orch, repo, "touch x")
    repo.sh(f"git worktree remove {next(orch.home.rglob('x')).parent}")
    assert files(orch, job) == ["x"]
    repo.sh(f"git merge -q {branch(orch, job)}; git branch -d {branch(orch, job)}")
    assert (files(orch, job), orch.json("diff", job)["branch"]) == (["x"], None)


def test_the_route_bounds_a_diff(orch, repo, server):
    job = edit(orch, repo, "seq 400000 > big; touch c{1..50}")
    whole = server.get(f"/jobs/{job}/diff").json()
    assert (len(whole["patch"]), len(whole["files"]), whole["truncated"]) == (2**20, 51, True)
    with Client(server.url, server.token) as client:
        assert not client.diff(job, stat=True).truncated
        cut = client.diff(job, stat=True, limit=20)
    assert ([one.path for one in cut.files], cut.truncated) == (["big", "c1"], True)
    orch.run([{"name": "plain", "command": "true"}])
    assert server.get(f"/jobs/{job + 1}/diff").status_code == 404


def test_a_run_without_changes_leaves_nothing(orch, repo):
    job = edit(orch, repo, "cat a.txt")
    assert (branch(orch, job), repo.branches(), repo.worktree_count()) == (None, [], 0)
    assert files(orch, job) == []


def test_work_that_fails_its_check_is_on_the_branch(orch, repo):
    job = edit(orch, repo, "touch x", "--check", "test ! -e x", "--max-rounds", 1, code=1)
    assert repo.changed(branch(orch, job)) == ["x"]


def test_retries_and_resets_share_a_worktree_and_a_rerun_has_its_own(orch, repo):
    job = edit(orch, repo, "echo try >> tries; [ $(wc -l < tries) -ge 2 ]")
    first = branch(orch, job)
    orch("reset-status", 1)
    orch("run", 1)
    assert (branch(orch, job), repo.sh(f"git show {first}:tries").split()) == (first, ["try"] * 3)
    orch("rerun", job)
    wait_for(lambda: orch.json("status", 2)["settled"])
    assert branch(orch, job + 1) != first
    assert repo.sh(f"git show {branch(orch, job + 1)}:tries").split() == ["try"] * 2


def test_runs_go_side_by_side_and_a_canceled_one_keeps_its_work(orch, repo):
    wait = f"cd {orch.folder}; {gate('go')}"
    orch("submit", workflow(orch, repo, a=f"touch a; {wait}", b=f"touch b; {wait}"), "-j", 2)
    orch.reach("go", 2)
    assert (files(orch, "a"), files(orch, "b")) == (["a"], ["b"])
    orch("cancel", 1)
    wait_for(lambda: orch.json("status", 1)["settled"])
    assert sorted(map(repo.changed, repo.branches())) == [["a"], ["b"]]


def test_a_run_that_is_killed_carries_on_in_its_worktree(orch, repo):
    script = f"echo try >> tries; cd {orch.folder}; {gate('go')}"
    orch("submit", workflow(orch, repo, a=script))
    worker, supervisor = orch.reach("go"), orch.supervisor()
    while parent_of(worker) != supervisor:
        worker = parent_of(worker)
    os.kill(supervisor, signal.SIGKILL)
    os.kill(worker, signal.SIGKILL)
    wait_for(lambda: not orch.supervisor())
    orch("supervisor", "start")
    orch.reach("go", 2)
    orch.touch("go")
    orch("wait", 1)
    assert repo.branches() == [branch(orch, "a")]
    assert repo.sh(f"git show {branch(orch, 'a')}:tries").split() == ["try"] * 2


def test_each_run_of_a_schedule_has_its_own_branch(orch, repo):
    orch("prompt", "add", "tidy", "--text", "touch x")
    where = ("--workspace", repo.path, "--worktree", "--check", "test -e x")
    orch(
        "schedule", "add", "n", "--cron", "0 2 1 1 *", "--profile", "ai", "--prompt", "tidy", *where
    )
    for workflow_id in (1, 2):
        orch("schedule", "trigger", "n")
        orch("wait", workflow_id)
    assert list(map(repo.changed, repo.branches())) == [["x"], ["x"]]


def test_prune_removes_worktrees_and_merged_branches_but_no_work(orch, repo):
    names = ("merged", "pushed", "dirty", "detached", "nested", "in_use")
    scripts = {name: f"touch {name}.txt" for name in names}
    scripts["nested"] += f"; git init -q sub; {AS_USER} -C sub commit -q --allow-empty -m x"
    branches = {name: branch(orch, edit(orch, repo, scripts[name])) for name in names}
    paths = {name: next(orch.home.rglob(f"{name}.txt")).parent for name in names}
    repo.sh(f"""git merge -q {branches["merged"]}; git branch kept {branches["in_use"]}
        git update-ref refs/remotes/origin/{branches["pushed"]} {branches["pushed"]}
        git worktree remove {paths["in_use"]}; git checkout -q {branches["in_use"]}
        touch {paths["dirty"]}/more; cd {paths["detached"]}; git checkout -q --detach
        {AS_USER} commit -q --allow-empty -m loose""")
    said = orch("prune", "--older-than", "0s", "--dry-run").stdout
    assert f"Would remove the merged branch {branches['merged']}." in said
    assert f"Would keep the branch {branches['pushed']}" in said
    assert f"Would keep the worktree {paths['dirty']}. It has uncommitted" in said
    foreseen = orch.json("prune", "--older-than", "0s", "--dry-run")
    assert (len(repo.branches()), repo.worktree_count()) == (6, 5)
    assert orch.json("prune", "--older-than", "0s") == foreseen | {"dry_run": False}
    assert sorted(foreseen["workflows"]) == [1, 2, 6]
    assert [name for name in names if paths[name].exists()] == ["dirty", "detached", "nested"]
    assert set(branches.values()) - set(repo.branches()) == {branches["merged"]}
    assert len(list(orch.home.glob("output/ai_runs/*"))) == 3
    shutil.rmtree(paths["dirty"])
    assert orch.json("prune", "--older-than", "0s")["workflows"] == [3]
    assert (repo.worktree_count(), paths["dirty"].parent.exists()) == (2, False)


def test_a_worktree_whose_repository_is_gone_is_kept(orch, repo):
    job = edit(orch, repo, "touch x")
    shutil.rmtree(repo.path)
    assert "cannot be read" in orch("diff", job, code=2).stderr
    (kept,) = orch.json("prune", "--older-than", "0s")["worktrees"]
    assert Path(kept["path"], "x").exists()


def test_retention_removes_a_worktree_and_keeps_its_unmerged_branch(orch, repo):
    name = branch(orch, edit(orch, repo, "touch x"))
    orch("supervisor", "stop")
    orch.sql("UPDATE workflows SET ended_at = ended_at - 7200")
    orch.settings('[retention]\nolder_than = "1h"')
    orch("supervisor", "start")
    wait_for(lambda: not any((repo.path / ".git/worktrees").iterdir()))
    assert repo.changed(name) == ["x"]


def test_delete_keeps_uncommitted_work_and_an_unmerged_branch(orch, repo):
    made = branch(orch, edit(orch, repo, "touch x"))
    draft = next(orch.home.rglob("x")).with_name("draft")
    draft.touch()
    assert "uncommitted work" in orch("delete", 1, "--force", code=2).stderr
    draft.unlink()
    assert f"Kept the branch {made}" in orch("delete", 1).stdout
    assert repo.branches() == [made] and not draft.parent.exists()
