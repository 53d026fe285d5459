<?xml version="1.0" encoding="UTF-8"?>
<!-- fastdds.xml, which gives the reasons, as Fast DDS 3 (Kilted) spells it. The nodes use it
     unless FASTDDS_DEFAULT_PROFILES_FILE names another. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <participant profile_name="pnp_participant" is_default_profile="true">
      <rtps>
        <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
        <listenSocketBufferSize>4194304</listenSocketBufferSize>
      </rtps>
    </participant>
    <data_writer profile_name="pnp_writer" is_default_profile="true">
      <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
      <times>
        <heartbeat_period><sec>0</sec><nanosec>50000000</nanosec></heartbeat_period>
        <nack_supression_duration><sec>0</sec><nanosec>20000000</nanosec></nack_supression_duration>
      </times>
    </data_writer>
  </profiles>
  <log>
    <use_default>FALSE</use_default>
    <consumer><class>StdoutErrConsumer</class></consumer>
  </log>
</dds>
