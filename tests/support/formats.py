"""One workflow in each format."""

SAME = {
    "w.yaml": """
        name: same
        resource_requirements: [{name: big, num_cpus: 2, memory: 2g, runtime: PT1M}]
        failure_handlers: [{name: h, rules: [{exit_codes: [10, 11], max_retries: 2}]}]
        jobs:
          - {name: "a_{i}", command: "echo {i}", parameters: {i: "1:2"}, failure_handler: h}
          - {name: b, command: "true", depends_on: [a_1, a_2], resource_requirements: big}
    """,
    "w.json5": """
        // Comments and trailing commas are JSON5's own.
        {name: 'same',
         resource_requirements: [{name: 'big', num_cpus: 2, memory: '2g', runtime: 'PT1M'}],
         failure_handlers: [{name: 'h', rules: [{exit_codes: [10, 11], max_retries: 2}]}],
         jobs: [
           {name: 'a_{i}', command: 'echo {i}', parameters: {i: '1:2'}, failure_handler: 'h'},
           {name: 'b', command: 'true', depends_on: ['a_1', 'a_2'], resource_requirements: 'big'},
         ]}
    """,
    "w.kdl": """
        name "same"
        resource_requirements "big" { num_cpus 2; memory "2g"; runtime "PT1M"; }
        failure_handler "h" {
            rule { exit_codes 10 11; max_retries 2; }
        }
        job "a_{i}" {
            command "echo {i}"
            failure_handler "h"
            parameters { i "1:2"; }
        }
        job "b" {
            command "true"
            depends_on "a_1"
            depends_on "a_2"
            resource_requirements "big"
        }
    """,
}

DYNAMIC = {
    "w.yaml": """
        name: dynamic
        inputs:
          files: {type: list, default: [a, b]}
          mode: {choices: [quick, full], default: quick}
        jobs:
          - {name: find, command: "ls {mode}", result: lines}
          - {name: each, command: "echo {item}", for_each: "${results.find}", max_parallel: 2}
          - {name: given, command: "echo {item}", for_each: {files}, if: false}
          - {name: listed, command: "echo {item}", for_each: [1, x]}
          - {name: objects, command: "echo {item.n}", for_each: [{n: 1}]}
    """,
    "w.json5": """
        {name: 'dynamic',
         inputs: {files: {type: 'list', default: ['a', 'b']},
                  mode: {choices: ['quick', 'full'], default: 'quick'}},
         jobs: [
           {name: 'find', command: 'ls {mode}', result: 'lines'},
           {name: 'each', command: 'echo {item}', for_each: 'results.find', max_parallel: 2},
           {name: 'given', command: 'echo {item}', for_each: 'inputs.files', if: false},
           {name: 'listed', command: 'echo {item}', for_each: [1, 'x']},
           {name: 'objects', command: 'echo {item.n}', for_each: [{n: 1}]},
         ]}
    """,
    "w.kdl": """
        name "dynamic"
        inputs {
            files { type "list"; default "a" "b"; }
            mode { choices "quick" "full"; default "quick"; }
        }
        job "find" { command "ls {mode}"; result "lines"; }
        job "each" { command "echo {item}"; for_each "${results.find}"; max_parallel 2; }
        job "given" { command "echo {item}"; for_each "{files}"; if #false; }
        job "listed" { command "echo {item}"; for_each 1 "x"; }
        job "objects" { command "echo {item.n}"; for_each "[{n: 1}]"; }
    """,
}
