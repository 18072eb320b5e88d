<?xml version='1.0' encoding='utf-8'?>
<testsuites>
  <testsuite tests="2" failures="0" errors="0" name="Valley feeder" time="2.319">
    <testcase classname="Valley feeder" name="status" />
    <testcase classname="Valley feeder" name="steps" />
  </testsuite>
</testsuites>