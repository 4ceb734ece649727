"""Data passes through every quoting context into a real bash, and arrives byte for byte."""

import os
import random
import re
import subprocess

import pytest

from config.paths import expand_path
from orchestrator.spec import shell_syntax
from orchestrator.spec.references import with_paths
from orchestrator.spec.substitution import Mode, Value, substitute

SLOT = re.compile("§")
# Each prints <VALUE>, and perhaps a newline.
CONTEXTS = [
    "printf '<%s>' §",
    "printf %s '<§>'",
    'printf %s "<§>"',
    'printf %s $"<§>"',
    "printf %s $'<§>'",
    r"printf %s $'\x3c§>'",
    'x=§; printf "<%s>" "$x"',
    'export x=§; printf "<%s>" "$x"',
    'a=(§); printf "<%s>" "${a[0]}"',
    "printf %s \"$(printf '<%s>' §)\"",
    'printf %s "$(printf %s "<§>")"',
    'printf %s "$(printf %s "$(printf %s \'<§>\')")"',
    "printf %s \"$(case a in a) printf '<%s>' §;; esac)\"",
    'printf %s "$(case a in (a) :;; esac)<§>"',
    "printf %s \"$( (printf '<%s>' §) )\"",
    "cat <(printf '<%s>' §)",
    "x=`printf '<%s>' §`; printf %s \"$x\"",
    'x=`printf %s "<§>"`; printf %s "$x"',
    "printf %s \"`printf '<%s>' §`\"",
    r'printf %s "`printf %s \"<§>\"`"',
    r'''x=`y=\`printf '<%s>' §\`; printf %s "$y"`; printf %s "$x"''',
    "printf '<%s>' ${unset:-§}",
    "printf '<%s>' ${unset:-'§'}",
    "printf '<%s>' ${unset:-\"§\"}",
    'printf %s "<${unset:-§}>"',
    'printf %s "<${unset:-"§"}>"',
    'printf %s "<${unset:-${unset-§}}>"',
    'x=-; printf %s "<${x/-/§}>"',
    'x=§; y="$x."; [[ ${y#§} == . && "${y#§}" == . ]] && printf "<%s>" "$x"',
    'x=§; [[ § == "$x" && ( $x == § ) && .$x =~ ^.§$ ]] && printf "<%s>" "$x"',
    'x=§; case § in §) printf "<%s>" "$x";; esac',
    "cat <<< '<'§'>'",
    "cat <<EOF\n<§>\nEOF",
    "cat <<'EOF'\n<§>\nEOF",
    'cat << "E F" | cat\n<§>\nE F',
    "cat <<\\EOF\n<§>\nEOF",
    "printf '<'; cat <<EOF | head -c -1\n§\nEOF\nprintf '>'",
    "printf '<'; cat <<'EOF' | head -c -1\n§\nEOF\nprintf '>'",
    "printf '<'; cat <<-EOF | head -c -1\n\t§\n\tEOF\nprintf '>'",
    "printf '<'; cat <<-'EOF' | head -c -1\n\t§\n\tEOF\nprintf '>'",
    'x=$(cat <<EOF\n§>\nEOF\n); printf %s "<$x"',
    "x=$(cat <<'EOF'\n§>\nEOF\n); printf %s \"<$x\"",
    'x=`cat <<EOF\n§>\nEOF\n`; printf %s "<$x"',
    "cat <<EOF\n$(printf '<%s>' §)\nEOF",
    'cat <<EOF\n$(printf %s "<§>")\nEOF',
    "cat <<EOF\n`printf '<%s>' §`\nEOF",
    "cat <<EOF\n<${unset:-§}>\nEOF",
    ": <<A; cat <<'B'\nit's §\nA\n<§>\nB",
    ": <<'A'\n\"§\nA\nprintf '<%s>' §",
    "# it's §\nprintf '<%s>' § # \"§",
    ": a#'\n'; printf '<%s>' §",
    ": $((1 << 2)) ${#x} $#; ((1 << 2))\nprintf '<%s>' §",
    "printf '<%s>' \\§",
    'x="\\§"; printf "<%s>" "${x:1}"',
    'x=$§; printf "<%s>" "${x:1}"',
    'x="$§"; printf "<%s>" "${x:1}"',
    'x=; printf "<%s>" $x§',
    'x=; printf %s "<$x§>"',
    "x=; cat <<EOF\n<$x§>\nEOF",
    "printf '<%s>' §>&1",
    'x="{§"; printf "<%s>" "${x:1}"',
    'x=§; y="$x."; y="${y/§}"; [[ $y == . ]] && printf "<%s>" "$x"',
    "tail -n +2 <<EOF\nEOF)\n<§>\nEOF",
    "bash -c 'printf \"<%s>\" §'",
    "env bash -ec \"printf %s '<§>'\"",
    r'bash -c "printf %s \"<§>\""',
    'bash -c \'printf "<%s>" "$1"\' _ §',
    "bash <<EOF\nprintf '<%s>' §\nEOF",
    "bash <<'EOF'\nprintf %s \"<§>\"\nEOF",
    "x={§}; x=${x:1}; printf '<%s>' \"${x%?}\"",
]
PIECES = [
    *" \t\n\r'\"\\`$(){}[]<>|&;#~*?!=,-%/ab2é\xa0😀",
    *("$(touch ran)", "`touch ran`", "; touch ran;", "\ntouch ran\n", "$HOME", "${x}", "\\\n"),
    *("EOF", "\nEOF\n", "EOF)", "E F", "{a,b}", "$'", "\\n", "item"),
    *("{item}", "${results.a}", "${files.input.x}", "${user_data.input.x}", "{other}"),
]
LATER_SLOTS = re.compile(r"\$\{(results|files|user_data)\.|(?<!\$)\{(item|other)\}")


def filled(template, text, mode=Mode.WORD):
    return substitute(template, SLOT, lambda _: Value(text, mode))


def outputs(commands, folder, **env):
    """Run each command in a bash of its own, and return what each one printed."""
    loop = 'for one; do bash -c "$one" 2>&1; printf "\\0"; done'
    done = subprocess.run(
        ["bash", "-c", loop, "_", *commands],
        cwd=folder,
        env={"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", **env},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    assert not os.listdir(folder)
    return [one.removesuffix("\n") for one in done.stdout.decode().split("\0")[:-1]]


def random_texts(seed, count=20):
    chance = random.Random(seed)
    texts = ["".join(chance.choices(PIECES, k=chance.randint(1, 6))) for _ in range(count)]
    return ["", "EOF", "2", "a 2", "%a/b", "item", "item}", "\tx\n\tEOF\n", "".join(PIECES), *texts]


@pytest.mark.parametrize("template", CONTEXTS)
def test_random_text_arrives_byte_for_byte(tmp_path, template):
    texts = random_texts(template)
    commands = [filled(template, text) for text in texts]
    for text, command, output in zip(texts, commands, outputs(commands, tmp_path), strict=True):
        assert output == f"<{text}>", command
        assert not LATER_SLOTS.search(command)


@pytest.mark.parametrize("template", CONTEXTS)
def test_a_path_names_the_file_that_orch_looks_for(tmp_path, template):
    env = {"HOME": "/home/a b", "SET": "x  *'y"}
    paths = ["~/a", "~root/a", "~no-such-user/a", "./~", "price$5.txt", "$SET/${SET}s", "a/~"]
    paths += ["$UNSET/${UNSET}s", "${$}SET ${$}{SET}$", "${SET:-a}$(touch ran)"]
    command = template.replace("§", "${files.input.f}")
    commands = [with_paths(command, {"f": path}) for path in paths]
    assert outputs(commands, tmp_path, **env) == [f"<{expand_path(one, env)}>" for one in paths]


@pytest.mark.parametrize(
    "template",
    [
        "printf '<%s>' . §",
        "printf '<%s>' a§b",
        "printf '<%s>' . ${unset:-§}",
        "printf %s \"$(printf '<%s>' . §)\"",
        'x=§ printenv x; export y=§; printf "<%s>" "$y"',
        'cat <<< §; [[ § == "§" ]] && case § in *) echo same;; esac',
        'function f { x=§; printf "<%s>" "$x"; }; f',
        "case a in\n§) echo same;;\n*) echo other;;\nesac",
        'a=(. §); printf "<%s>" "${a[@]}"',
    ],
)
def test_a_cell_is_split_where_a_variable_is(tmp_path, template):
    texts = random_texts(template)
    ours = [filled(template, text, Mode.WORDS) for text in texts]
    bashs = [filled("set -f; v=§; ", text) + template.replace("§", "${v}") for text in texts]
    bashs = [command.replace('[[ ${v} == "${v}" ]]', "true") for command in bashs]
    keep = [n for n, text in enumerate(texts) if text or "<<<" not in template]
    assert outputs([ours[n] for n in keep], tmp_path) == outputs([bashs[n] for n in keep], tmp_path)


@pytest.mark.parametrize("template", [one for one in CONTEXTS if not re.search(r"\{§\}|/§", one)])
def test_a_plain_cell_is_pasted(template):
    assert filled(template, "run-7/a_b.txt", Mode.WORDS) == template.replace("§", "run-7/a_b.txt")


def test_a_second_pass_finds_its_own_slots_and_their_quoting(tmp_path):
    results = re.compile(r"\$\{results\.a\}")
    templates = ["printf %s '<§${results.a}>'", "cat <<'EOF'\n<§${results.a}>\nEOF"]
    templates += ['printf %s "<§${results.a}>"', "printf '<%s>' §${results.a}"]
    pairs = list(zip(random_texts(1), reversed(random_texts(2)), strict=True))
    for template in templates:
        commands = [
            substitute(filled(template, first), results, lambda _, text=second: Value(text))
            for first, second in pairs
        ]
        assert outputs(commands, tmp_path) == [f"<{first}{second}>" for first, second in pairs]


def test_the_authors_text_in_a_quoted_here_document_stays_literal(tmp_path):
    command = filled("cat <<'EOF'\n$HOME `id` \\ \\\n§\nEOF", "a\nEOF")
    assert outputs([command], tmp_path) == ["$HOME `id` \\ \\\na\nEOF"]


@pytest.mark.parametrize(
    "template",
    [
        *("echo $((§ + 1))", 'echo "$(( (1) + "§" ))"', "((§ > 1))", "echo $[§]", "let x=§"),
        *("for ((i = 0; i < §; i++)); do :; done", "echo ${x:§}", "echo ${x:0:§}"),
        *("[[ § -eq 1 ]]", 'if [[ a && 1 -lt "§" ]]; then :; fi', "declare -i x=§"),
        *("echo ${a[§]}", "a[§]=1", "a=([§]=1)", "[[ -v § ]]", "printf -v § x", "unset §"),
        *("echo ${x§}", "cat <<§\na\nb", "cat <<EOF\n$((§))\nEOF", "echo \"${x:-'§'}\""),
        *("bash -c 'echo $((§))'", 'sh -c "echo $(pwd) §"', "eval echo §"),
    ],
)
def test_a_place_that_evaluates_text_takes_only_harmless_values(template):
    assert filled(template, "12") == template.replace("§", "12")
    with pytest.raises(ValueError, match=r"§ stands .* cannot be"):
        filled(template, "a[$(touch ran)]")


def test_a_word_is_not_taken_for_a_variable_in_arithmetic():
    with pytest.raises(ValueError, match="whole number"):
        filled("echo $((§))", "abc", Mode.WORDS)


def test_a_command_inside_arithmetic_takes_any_value(tmp_path):
    template = "[[ $(printf %s § | wc -c) -eq 3 ]] && echo $(($(printf %s § | wc -c) + 1))"
    assert outputs([filled(template, "a;b")], tmp_path) == ["4"]


def test_a_template_is_scanned_once():
    shell_syntax._places_in.cache_clear()
    for number in range(10, 99):
        filled(f'echo {number} "§" §', f"a & {number}")
    assert shell_syntax._places_in.cache_info().misses == 1


def test_any_text_can_be_scanned():
    for text in random_texts("scanning", 3_000):
        marked = text.replace("a", "\0").replace("=", "<<")
        assert len(shell_syntax.places_in(marked)) == marked.count("\0")
