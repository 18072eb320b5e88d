#!/usr/bin/env bash
# A charger outside the simulation, made of mosquitto_sub, mosquitto_pub and jq. A car plugs in as
# each run begins. Arguments go to both Mosquitto clients: ./charger.sh -h 127.0.0.1 -p 1883
set -euo pipefail
export LC_ALL=C

topic=${PREFIX:-gridloop}/device/${DEVICE:-depot-1}
rating_w=22000 wanted_wh=500 stay_s=170

# The shell counts in whole numbers, so power is in W. A setpoint that says "fall back" has expired.
as_words='fromjson? | objects
  | if has("expires")
    then ["setpoint", .run, .step, (if .fallback then "0" else .expires end), (.kw // 0) * 1000]
    else ["terminal", .run, .step, .time, .step_s * 1000] end
  | select((.[2] | type) == "number") | .[2] |= floor | .[4] |= round | @tsv'

this_run="" order_run="" order_step=-1 order_w=0 expires=0

# -R leaves out retained messages, which belong to some earlier run.
mosquitto_sub "$@" -R -t "$topic/setpoint" -t "$topic/terminal" |
  jq --unbuffered --raw-input --raw-output "$as_words" |
  while IFS=$'\t' read -r kind run step time number; do
    [[ $run =~ ^[[:alnum:]]+$ && $step$number =~ ^[0-9]+$ ]] || continue
    if [[ $kind == setpoint ]]; then
      if [[ $run != "$order_run" ]] || ((step > order_step)); then
        order_run=$run order_step=$step order_w=$number expires=$time
      fi
      continue
    fi
    step_ms=$((number > 0 ? number : 1))
    if [[ $run != "$this_run" ]]; then
      this_run=$run owed_mj=$((wanted_wh * 3600000)) last_step=$((step + stay_s * 1000 / step_ms))
      mosquitto_pub "$@" -q 1 -t "$topic/session" \
        -m "{\"session\": \"$run\", \"energy_kwh\": ${wanted_wh}e-3, \"stay_s\": $stay_s}" || true
    fi
    # shellcheck disable=SC2071 # the two times have one UTC offset, so they compare as text
    if ((step >= last_step)); then
      w=0
    elif [[ $run == "$order_run" && $time < $expires ]]; then
      w=$order_w
    else # fall back to the steady rate that meets the deadline
      w=$((owed_mj / ((last_step - step) * step_ms)))
    fi
    w=$((w < rating_w ? w : rating_w))
    w=$((w < owed_mj / step_ms ? w : owed_mj / step_ms))
    owed_mj=$((owed_mj - w * step_ms))
    mosquitto_pub "$@" -t "$topic/report" -m "{\"run\": \"$run\", \"step\": $step, \"kw\": ${w}e-3}" ||
      true # the broker may be restarting
  done
