<?xml version="1.0" encoding="UTF-8"?>
<!-- The nodes use this profile unless FASTRTPS_DEFAULT_PROFILES_FILE names another. A reader learns
     of a lost last message from the writer's next heartbeat, which by default comes after 3 s. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <data_writer profile_name="pnp_writer" is_default_profile="true">
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
    <times>
      <heartbeatPeriod><sec>0</sec><nanosec>50000000</nanosec></heartbeatPeriod>
    </times>
  </data_writer>
</profiles>
