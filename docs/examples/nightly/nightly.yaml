name: nightly
inputs:
  day: {type: date, default: today}
  mode: {choices: [quick, full], default: quick}
jobs:
  - name: find
    command: ls incoming/{day}
    result: lines
  - name: convert
    for_each: ${results.find}
    command: ./convert --mode {mode} incoming/{day}/{item}
    result: json
    retries: 2
  - name: merge
    command: echo ${results.convert} | ./merge
    result: json
  - name: sign_off
    if: results.merge.rows > 0
    approval: Publish ${results.merge.rows} rows?
  - name: upload
    depends_on: [sign_off]
    command: ./upload
  - name: clean
    depends_on: [upload]
    always: true
    command: rm -rf scratch
