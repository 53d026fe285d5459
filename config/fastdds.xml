<?xml version="1.0" encoding="UTF-8"?>
<!-- For Fast DDS 2 (Jazzy). The nodes use it unless FASTRTPS_DEFAULT_PROFILES_FILE names another. -->
<dds xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <profiles>
    <participant profile_name="pnp_participant" is_default_profile="true">
      <rtps>
        <!-- Receive by UDP only. Other processes replace the shared-memory port of one that is held
             up for a second, and Fast DDS 2.14 may then listen on the old port for ever. -->
        <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
        <!-- Discovering a large network overflows the default buffer. Linux caps this at rmem_max. -->
        <listenSocketBufferSize>4194304</listenSocketBufferSize>
      </rtps>
    </participant>
    <!-- A reader learns of a lost last message from the next heartbeat: by default after 3 s. -->
    <data_writer profile_name="pnp_writer" is_default_profile="true">
      <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
      <times>
        <heartbeatPeriod><sec>0</sec><nanosec>50000000</nanosec></heartbeatPeriod>
        <!-- At the default of zero, this timer wakes a second thread during every write. -->
        <nackSupressionDuration><sec>0</sec><nanosec>20000000</nanosec></nackSupressionDuration>
      </times>
    </data_writer>
  </profiles>
  <!-- Fast DDS would print its errors to standard output, into the commands' results. -->
  <log>
    <use_default>FALSE</use_default>
    <consumer><class>StdoutErrConsumer</class></consumer>
  </log>
</dds>
